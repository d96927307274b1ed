"""Comparison of simulated and observed QPO frequencies."""
