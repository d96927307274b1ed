"""Seeded photon counts with injected signals, for the photon benchmark and its tests."""

from pathlib import Path

import numpy as np
from scipy import signal

from spreadlayer.sweep.campaign.analysis import AnalysisSettings
from spreadlayer.sweep.observations.catalogue_rows import analyse_observation
from spreadlayer.sweep.observations.readers.lightcurves import Observation
from spreadlayer.sweep.observations.readers.lightcurves.photon_counts import PhotonCounts

STEP = 1 / 8192

#: Name → dead time in s, whether it is paralysable, and the number of detectors.
DETECTORS = {
    "none": (0.0, False, 1),
    "10 µs": (1e-5, False, 1),
    "10 µs, paralysable": (1e-5, True, 1),
    "250 µs, paralysable, 8 detectors": (2.5e-4, True, 8),
    "2.5 ms, 2 detectors": (2.5e-3, False, 2),
}
PATHS = ("random walk", "drift", "swing", "jumps")


def qpo(rng, seconds, hz=830.0, fwhm=8.3, rms=0.08):
    """Return a Lorentzian's fractional variation, averaged over each bin, or a sine's."""
    bin_count = round(seconds / STEP)
    binning = np.sinc(hz * STEP)
    if not fwhm:
        phase = 2 * np.pi * (hz * STEP * np.arange(bin_count) + rng.uniform())
        return binning * np.sqrt(2) * rms * np.cos(phase)
    pole = np.exp((2j * np.pi * hz - np.pi * fwhm) * STEP)
    innovations = rng.normal(size=bin_count) + 1j * rng.normal(size=bin_count)
    innovations[1:] *= np.sqrt(1 - abs(pole) ** 2)
    return binning * rms * signal.lfilter([1], [1, -pole], innovations).real


def wandering(rng, hz, fwhm, rms):
    """Return the fractional variation of a Lorentzian whose centre in each bin is `hz`."""
    steps = 2 * np.pi * hz * STEP + rng.normal(0, np.sqrt(2 * np.pi * fwhm * STEP), len(hz))
    return np.sinc(hz * STEP) * np.sqrt(2) * rms * np.cos(np.cumsum(steps))


def moving(rng, seconds, kind):
    """Return the frequency in each bin of a line that moves by some tens of Hz in `seconds`."""
    time = np.linspace(0, 1, 1000)
    if kind == "random walk":
        offset_hz = rng.uniform(25, 100) * np.cumsum(rng.normal(0, 1000**-0.5, 1000))
    elif kind == "drift":
        offset_hz = rng.uniform(20, 150) * time
    elif kind == "swing":
        offset_hz = rng.uniform(10, 60) * np.sin(
            2 * np.pi * (rng.uniform(0.5, 4) * time + rng.random())
        )
    else:
        offset_hz = rng.uniform(20, 300) * (np.searchsorted(np.sort(rng.random(3)), time) % 2)
    return 750 + np.interp(np.linspace(0, 1, round(seconds / STEP)), time, offset_hz)


def poisson(rng, seconds, rate, variation=0.0):
    """Return counts in bins of STEP, for `rate` counts/s times 1 + `variation`."""
    mean = rate * STEP * np.clip(1 + variation, 0, None)
    return rng.poisson(mean, round(seconds / STEP)).astype(float)


def detected(rng, seconds, rate, dead, paralysable, detectors):
    """Return the counts that detectors with dead time record, of a steady `rate` in counts/s."""
    if not dead:
        return poisson(rng, seconds, rate)
    counts, detector_rate = np.zeros(round(seconds / STEP)), rate / detectors
    for _ in range(detectors):
        expected = (seconds + 1) * detector_rate / (1 if paralysable else 1 + detector_rate * dead)
        intervals = rng.exponential(1 / detector_rate, int(expected + 6 * np.sqrt(expected) + 10))
        times = (
            np.cumsum(intervals)[intervals > dead] if paralysable else np.cumsum(intervals + dead)
        )
        bins = ((times[times >= 1] - 1) / STEP).astype(int)
        counts += np.bincount(bins[bins < len(counts)], minlength=len(counts))
    return counts


def analyse(counts, notes=None, segment=None, **settings):
    """Return the catalogue rows of counts in bins of STEP."""

    def read_counts(interval_index, first_bin, bin_count):
        return counts[first_bin : first_bin + bin_count]

    photons = PhotonCounts(
        "counts", STEP, np.zeros(1), np.array([len(counts)]), read_counts, 1.0, "count"
    )
    observation, notes = Observation([], None, [photons]), [] if notes is None else notes
    return analyse_observation(
        Path("trial"), observation, AnalysisSettings(**settings), notes, segment
    )


def false_detections(rng, window_count, seconds, rate, detector):
    """Return how many windows of pure noise were searched, and how many had a detection."""
    searched_count = false_count = 0
    for first_window in range(0, window_count, 10):
        counts = detected(
            rng, min(10, window_count - first_window) * seconds, rate, *DETECTORS[detector]
        )
        rows = analyse(counts, window=seconds).drop_duplicates("t_start_s")
        searched_count += int(rows["leahy_noise"].notna().sum())
        false_count += int(rows["detected"].sum())
    return searched_count, false_count
