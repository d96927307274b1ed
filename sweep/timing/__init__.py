"""From light curves to peaks: spectra, windowed and steady peaks, and their table rows.

Throughout, `sample_interval` is in s, frequencies are in Hz, and rms is a fraction of the mean.
"""
