"""The output of `spreadlayer plan` and `spreadlayer status`."""
