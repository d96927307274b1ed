"""Relativistic and energy-band light curves, computed from a run's surface record."""
