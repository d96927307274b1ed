"""Readers of light curves, event lists and QPO tables."""
