"""MPI launchers and the task farm."""
