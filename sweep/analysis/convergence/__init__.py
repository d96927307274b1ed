"""Convergence of luminosity, frequency and rms with resolution."""
