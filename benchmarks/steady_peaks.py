"""Accuracy of steady peaks and their errors, on seeded curves.

python benchmarks/steady_peaks.py
"""

import argparse
from itertools import combinations

import numpy as np
import pandas as pd
from synthetic_curves import (
    build_time_grid,
    generate_coloured_noise,
    generate_lorentzian,
    generate_red_noise,
    generate_sinusoid,
)

from spreadlayer.sweep.campaign.analysis import AnalysisSettings
from spreadlayer.sweep.timing.steady_peaks import SteadyPeak, add_drift_errors, find_peaks_by_order

STEP, RMS = 1e-4, 0.03


def find_steady_peaks(
    luminosity: np.ndarray, sample_interval: float, analysis: AnalysisSettings
) -> list[SteadyPeak]:
    """Search a light curve as the only azimuthal order of a run."""
    peaks = find_peaks_by_order(luminosity[:, None], luminosity.mean(), sample_interval, analysis)
    return [x.peak for x in peaks]


def _generate_gaussian_qpo(rng, time, hz, fwhm, rms):
    return generate_coloured_noise(rng, time, lambda f: 2 ** -((2 * (f - hz) / fwhm) ** 2), rms)


def _generate_sinusoid(rng, time, hz, _, rms):
    return generate_sinusoid(rng, time, hz, rms)


#: The shape, frequency and full width of each signal.
SIGNALS = {
    "sinusoid": (_generate_sinusoid, 503, 0),
    "Lorentzian, Q = 25": (generate_lorentzian, 500, 20),
    "Lorentzian, Q = 5": (generate_lorentzian, 500, 100),
    "Gaussian, Q = 5": (_generate_gaussian_qpo, 500, 100),
    "Lorentzian at 80 Hz, Q = 8": (generate_lorentzian, 80, 10),
}
NOISE_SPECTRA = {
    **{f"slope {n}": lambda f, n=n: f ** -float(n) for n in (0, 1, 2, 4)},
    "break": lambda f: 1 / (1 + (f / 300) ** 6),
    "cut-off": lambda f: np.exp(-f / 100),
}


def measure_recovery(name, trials, span=0.2, seed=1):
    """Return the detection rate, and each quantity's mean and ratio of scatter to stated error."""
    rng, time = np.random.default_rng(seed), build_time_grid(span, STEP)
    shape, hz, fwhm = SIGNALS[name]
    detections = []
    for _ in range(trials):
        curve = 1 + shape(rng, time, hz, fwhm, RMS) + generate_red_noise(rng, time, 1, RMS / 3)
        detections.append(find_steady_peaks(curve, STEP, AnalysisSettings()))
    peaks = pd.DataFrame([vars(trial_peaks[0]) for trial_peaks in detections if trial_peaks])
    result = {
        "found": len(peaks) / trials,
        "split": np.mean([len(trial_peaks) > 1 for trial_peaks in detections]),
    }
    errors = {"frequency": "error", "rms": "rms_error"} | ({"fwhm": "fwhm_error"} if fwhm else {})
    for value, error in errors.items():
        result[value] = peaks[value].mean()
        result[f"{value} scatter/error"] = peaks[value].std() / np.sqrt(np.mean(peaks[error] ** 2))
    return result


def measure_false_positive_rate(name, trials, span=0.2, seed=2, orders=1):
    """Return the fraction of noise-only curves in which a peak is reported."""
    rng, time = np.random.default_rng(seed), build_time_grid(span, STEP)

    def generate_orders():
        noises = [
            generate_coloured_noise(rng, time, NOISE_SPECTRA[name], RMS / 2**m)
            for m in range(orders)
        ]
        return np.transpose(noises)

    return np.mean(
        [
            bool(find_peaks_by_order(generate_orders(), 1.0, STEP, AnalysisSettings()))
            for _ in range(trials)
        ]
    )


def generate_masked_peak(rng, time):
    """Return orders 0 and 1: red noise, and a broad peak at 700 Hz that its slope masks."""
    noise = generate_coloured_noise(rng, time, lambda f: 1 / (1 + (f / 550) ** 8), 0.013)
    return np.transpose([noise, generate_lorentzian(rng, time, 700, 200, 0.01)])


def generate_two_state_curve(rng, time, dwell=0.1):
    """Switch at random between a coherent state at 492 Hz and a broad peak at 518 Hz."""
    switches = np.cumsum(rng.random(len(time)) < STEP / dwell) + rng.integers(2)
    locked = generate_sinusoid(rng, time, 492, 0.065) + _generate_gaussian_qpo(
        rng, time, 492, 85, 0.025
    )
    return np.where(switches % 2, locked, _generate_gaussian_qpo(rng, time, 518, 85, 0.083))


def compute_two_sigma_fraction(values, errors):
    """Return the fraction of pairs of repeats that differ by less than twice their joint error."""
    pairs = combinations(zip(values, errors, strict=True), 2)
    return np.mean([abs(a - b) < 2 * np.hypot(da, db) for (a, da), (b, db) in pairs])


def measure_two_state_agreement(trials, span=0.1, seed=3):
    """Return the 2σ fractions of frequency and rms, with block errors and with full errors."""
    rng, time = np.random.default_rng(seed), build_time_grid(span, STEP)
    block_peaks = [
        find_steady_peaks(1 + generate_two_state_curve(rng, time), STEP, AnalysisSettings())[0]
        for _ in range(trials)
    ]
    return {
        (name, kind): compute_two_sigma_fraction(
            *np.transpose([(vars(x)[name], vars(x)[error]) for x in peaks])
        )
        for name, error in (("frequency", "error"), ("rms", "rms_error"))
        for kind, peaks in (
            ("blocks", block_peaks),
            ("full", [add_drift_errors(x, STEP) for x in block_peaks]),
        )
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=500)
    parser.add_argument("--span", type=float, default=0.2, help="in s")
    options = parser.parse_args()
    arguments = options.trials, options.span, 100
    print(
        pd.DataFrame({name: measure_recovery(name, *arguments) for name in SIGNALS})
        .round(4)
        .to_string()
    )
    for (name, kind), fraction in measure_two_state_agreement(*arguments).items():
        print(f"two states, {name}, {kind} errors: {fraction:.0%} of pairs within 2σ")
    for name in NOISE_SPECTRA:
        one, six = (measure_false_positive_rate(name, *arguments, orders) for orders in (1, 6))
        print(f"noise only, {name}: a peak in {one:.1%} with one order, and {six:.1%} with six")


if __name__ == "__main__":
    main()
