"""Seeded trials of the peak finder. The tests run a few hundred; benchmarks/peaks.py runs more."""

from dataclasses import dataclass

import numpy as np
from synthetic_curves import (
    STEP,
    build_time_grid,
    generate_coloured_noise,
    generate_lorentzian,
    generate_red_noise,
    generate_sinusoid,
    generate_trend,
)

from spreadlayer.sweep.campaign.analysis import AnalysisSettings
from spreadlayer.sweep.timing.windowed_peaks import find_peaks

RMS = 1e-4


def _generate_white_noise(rng, time, rms):
    return rms * rng.normal(size=len(time))


def _make_sinusoid_generator(noise):
    return lambda rng, time, hz: generate_sinusoid(rng, time, hz, RMS) + noise(rng, time)


def _make_qpo_generator(fwhm):
    return lambda rng, time, hz: (
        generate_lorentzian(rng, time, hz, fwhm, RMS) + _generate_white_noise(rng, time, 3e-5)
    )


def _make_noise_generator(spectrum):
    return lambda rng, time: 1 + generate_coloured_noise(rng, time, spectrum, 0.01)


#: Each gives a signal of rms 1e-4 at a chosen frequency, with its noise.
SIGNALS = {
    "sinusoid, equal white noise": _make_sinusoid_generator(
        lambda rng, time: _generate_white_noise(rng, time, RMS)
    ),
    "sinusoid, 1% white noise": _make_sinusoid_generator(
        lambda rng, time: _generate_white_noise(rng, time, RMS / 100)
    ),
    "sinusoid, red noise": _make_sinusoid_generator(
        lambda rng, time: generate_red_noise(rng, time, 2, 3 * RMS)
    ),
    "Lorentzian, 5 Hz": _make_qpo_generator(5),
    "Lorentzian, 20 Hz": _make_qpo_generator(20),
    "Lorentzian, 60 Hz": _make_qpo_generator(60),
    "Lorentzian, 120 Hz": _make_qpo_generator(120),
}

#: Each gives a light curve with no peak in it.
NULL_CURVES = {
    **{f"noise, slope {n}": _make_noise_generator(lambda f, n=n: f ** -float(n)) for n in range(5)},
    "red and white noise": _make_noise_generator(lambda f: 1 + (f / 500) ** -4),
    "noise with a break": _make_noise_generator(lambda f: 1 / (1 + (f / 700) ** 6)),
    "noise with a cut-off": _make_noise_generator(lambda f: np.exp(-f / 150)),
    "smooth trend": generate_trend,
    "trend and noise": lambda rng, time: (
        generate_trend(rng, time) + _generate_white_noise(rng, time, 1e-4)
    ),
}


@dataclass
class Recovery:
    """Fractions of the trials, and medians over those in which the signal was detected."""

    found: float
    extra: float
    within_one: float
    within_two: float
    error: float
    fwhm: float
    rms: float


def measure_recovery(name, trials, window=0.025, seed=1):
    """Inject a signal at random frequencies and compare the deviations with the stated errors."""
    rng, time = np.random.default_rng(seed), build_time_grid(window)
    detections, extra_count = [], 0
    for hz in rng.uniform(400, 1600, trials):
        peaks = find_peaks(1 + SIGNALS[name](rng, time, hz), STEP, AnalysisSettings())
        extra_count += len(peaks) > 1
        detections += [(abs(x.frequency - hz), x.error, x.fwhm, x.rms) for x in peaks[:1]]
    deviation, error, fwhm, rms = np.array(detections).T
    return Recovery(
        len(detections) / trials, extra_count / trials,
        np.mean(deviation < error), np.mean(deviation < 2 * error),
        np.median(error), np.median(fwhm), np.sqrt(np.mean(rms**2)),
    )  # fmt: skip


def measure_false_positive_rate(name, trials, window=0.025, seed=2):
    """Return the fraction of windows without a peak in which one is reported."""
    rng, time = np.random.default_rng(seed), build_time_grid(window)
    detections = [
        find_peaks(NULL_CURVES[name](rng, time), STEP, AnalysisSettings()) for _ in range(trials)
    ]
    return np.mean([bool(peaks) for peaks in detections])


def measure_twin_detection_rate(fwhm, trials, window=0.025, seed=3):
    """Return the fraction of windows in which both of two peaks 300 Hz apart are found.

    The upper one has half the rms. A width of 0 gives sinusoids.
    """
    rng, time = np.random.default_rng(seed), build_time_grid(window)
    success_count = 0
    for lower in rng.uniform(500, 1200, trials):
        curve = 1 + _generate_white_noise(rng, time, 1e-5)
        for hz, rms in ((lower, RMS), (lower + 300, RMS / 2)):
            curve += (
                generate_lorentzian(rng, time, hz, fwhm, rms)
                if fwhm
                else generate_sinusoid(rng, time, hz, rms)
            )
        frequencies = np.array(
            [peak.frequency for peak in find_peaks(curve, STEP, AnalysisSettings())]
        )
        success_count += all(np.any(np.abs(frequencies - hz) < 60) for hz in (lower, lower + 300))
    return success_count / trials
