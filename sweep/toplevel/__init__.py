"""Simulations of neutron-star spreading layers: `core` is one run, and `sweep` is many."""

# Installed as spreadlayer/__init__.py. Without it the name would be a namespace package, and a
# clone called spreadlayer in the working directory would hide the compiled installation.
