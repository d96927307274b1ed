"""Fits, convergence verdicts and refinement decisions from the measurements of many runs."""
