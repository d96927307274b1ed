"""Timing of photon counts: averaged Leahy spectra, and Lorentzians on a fitted noise level."""
