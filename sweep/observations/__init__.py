"""Observed light curves and QPO tables: readers, photon spectra, comparison with a campaign."""
