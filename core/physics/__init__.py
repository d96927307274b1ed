"""The model: its constants, units, sources, initial states and equations, without numerics."""
