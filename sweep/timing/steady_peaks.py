"""The peaks of a steady span, with their azimuthal and harmonic numbers.

Turbulent peaks are neither Lorentzian nor Gaussian, and a profile fit splits them into lines that
differ between replicas. Each peak is therefore band-pass filtered from the light curve and measured
from its analytic signal. The errors come from a jackknife over blocks of time.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from spreadlayer.sweep.campaign.analysis import MIN_CYCLES, AnalysisSettings
from spreadlayer.sweep.campaign.thresholds import THRESHOLDS
from spreadlayer.sweep.timing.spectra import (
    Complexes,
    Floats,
    Peak,
    build_tukey_window,
    compute_power_spectrum,
)
from spreadlayer.sweep.timing.steady_candidates import find_peak_candidates


@dataclass(frozen=True)
class SteadyPeak(Peak):
    """A peak with the standard errors of its FWHM and rms.

    The frequency is the mean phase velocity of `analytic_signal` over 2π. The FWHM is 1/(π τ), that
    of the Lorentzian with the same coherence time τ.
    """

    fwhm_error: float
    rms_error: float
    #: One value per sample, under `build_tukey_window`. Its mean square is the peak's variance.
    analytic_signal: Complexes = field(compare=False, repr=False)


class AzimuthalPeak(NamedTuple):
    """A peak and its m, which is None if no order dominates."""

    peak: SteadyPeak
    order: int | None


def find_peaks_by_order(
    by_order: Floats, mean: float, sample_interval: float, analysis: AnalysisSettings
) -> list[AzimuthalPeak]:
    """Return the peaks, strongest first, of a light curve with components of shape (time, m).

    Each order is searched separately, because the noise of one can mask a peak of another. The
    false-alarm probability is divided among them: half equally, and half by variance. Phase-locked
    components in several orders, as under a tilted disc, are summed.
    """
    curves = (by_order - by_order.mean(axis=0)).T / mean
    variances = curves.var(axis=1)
    strongest = np.argsort(-variances)[: THRESHOLDS.max_orders].tolist()
    orders = [m for m in strongest if variances[m] >= analysis.rms_floor**2]
    components = []
    for m in orders:
        weight = 1 / len(orders) + variances[m] / variances.sum()
        p_value = THRESHOLDS.false_alarm_probability * weight / 2
        peaks = _find_fluctuation_peaks(curves[m], sample_interval, analysis, p_value)
        components += [AzimuthalPeak(peak, m) for peak in peaks]
    groups: list[list[AzimuthalPeak]] = []
    for component in sorted(components, key=lambda x: -x.peak.rms):
        group = next((x for x in groups if _is_same_oscillation(component, x)), None)
        if group is None:
            groups.append(group := [])
        group.append(component)
    merged = (_merge_components(group, sample_interval) for group in groups)
    return sorted(merged, key=lambda x: -x.peak.rms)


def add_drift_errors(peak: SteadyPeak, sample_interval: float) -> SteadyPeak:
    """Add in quadrature the errors from variability on time scales longer than the steady span.

    The jackknife measures only variability within one span, but a chaotic flow can stay in one
    state for a whole span and in another in a replica. A peak that is not strictly periodic thus
    gets a further error ∝ span^(−1/2), which benchmarks/replicas.py tests on sets of one run.
    """
    taper = build_tukey_window(len(peak.analytic_signal))
    span_factor = math.sqrt(THRESHOLDS.drift_reference_span_s / (len(taper) * sample_interval))
    taper_variance = _compute_frequency_spread(taper.astype(complex)) ** 2
    variance = max(_compute_frequency_spread(peak.analytic_signal) ** 2 - taper_variance, 0)
    spread_hz = math.sqrt(variance) / (2 * np.pi * sample_interval)
    drift_hz = THRESHOLDS.frequency_drift_fraction * peak.frequency
    drift_hz = min(drift_hz, THRESHOLDS.max_drift_spread_fraction * spread_hz)
    amplitude = np.abs(peak.analytic_signal[taper == 1])
    modulation = span_factor * amplitude.std() / amplitude.mean()
    rms_drift = THRESHOLDS.amplitude_drift_fraction * modulation * peak.rms
    fwhm_drift = THRESHOLDS.width_drift_fraction * modulation * peak.fwhm
    return replace(
        peak,
        error=math.hypot(peak.error, span_factor * drift_hz),
        rms_error=math.hypot(peak.rms_error, rms_drift),
        fwhm_error=math.hypot(peak.fwhm_error, fwhm_drift),
    )


def assign_harmonic_numbers(
    peaks: list[SteadyPeak], orders: Sequence[int | None] | None = None
) -> list[tuple[int, SteadyPeak]]:
    """Return for each peak its harmonic number k and its fundamental, which is itself at k = 1.

    A harmonic must be phase-locked to its fundamental. The frequency ratio is not sufficient, since
    independent patterns in one belt also lie near multiples of its rotation frequency. If `orders`
    are known, a harmonic's m must be |k − 2j| times the fundamental's, as in a product of k waves.
    """
    known_orders = orders or [None] * len(peaks)

    def is_harmonic(index: int, k: int, base: int) -> bool:
        m, base_m = known_orders[index], known_orders[base]
        if base_m is not None and m not in [None, *(abs(k - 2 * j) * base_m for j in range(k))]:
            return False
        signal = peaks[base].analytic_signal
        return _is_phase_locked(peaks[index].analytic_signal, (signal / np.abs(signal).max()) ** k)

    assigned: dict[int, tuple[int, int]] = {}
    for i in sorted(range(len(peaks)), key=lambda i: peaks[i].frequency):
        bases = [base for k, base in assigned.values() if k == 1]
        multiples = ((round(peaks[i].frequency / peaks[base].frequency), base) for base in bases)
        matches = ((k, base) for k, base in multiples if k > 1 and is_harmonic(i, k, base))
        assigned[i] = next(matches, (1, i))
    return [(k, peaks[base]) for _, (k, base) in sorted(assigned.items())]


def compute_rms_limit(
    luminosity: Floats, sample_interval: float, analysis: AnalysisSettings
) -> float:
    """Return an upper limit on a peak's rms: that of the whole detrended band, or `rms_floor`."""
    frequency, power = compute_power_spectrum(luminosity, sample_interval)
    margin = 2 * frequency[0]  # the half width of the Hann taper's main lobe
    min_hz = _compute_min_frequency(len(luminosity) * sample_interval, analysis)
    in_band = (min_hz - margin <= frequency) & (frequency <= analysis.max_hz + margin)
    return max(math.sqrt(power[in_band].sum() * frequency[0]), analysis.rms_floor)


def _compute_frequency_spread(signal: Complexes) -> float:
    """Return the standard deviation of the spectrum of `signal`, in rad per sample."""
    return math.sqrt(2 * max(1 - abs(_compute_autocorrelation(signal, 1, 2)[0]), 1e-12))


def _find_fluctuation_peaks(
    curve: Floats, sample_interval: float, analysis: AnalysisSettings, p_value: float
) -> list[SteadyPeak]:
    """Return the peaks of `curve` = L/mean − 1 at the false-alarm probability `p_value`."""
    if curve.std() < analysis.rms_floor:
        return []
    # Zero padding prevents the filter from wrapping around the ends.
    amplitudes = np.fft.fft(curve * build_tukey_window(len(curve)), 2 * len(curve))
    frequency = np.fft.fftfreq(len(amplitudes), sample_interval)
    min_hz = _compute_min_frequency(len(curve) * sample_interval, analysis)
    peaks = []
    for candidate in find_peak_candidates(curve, sample_interval, analysis.max_hz, p_value):
        if candidate.frequency[0] < analysis.max_hz and candidate.excess_fraction.any():
            gain = np.sqrt(2 * np.interp(frequency, *candidate, left=0, right=0))
            peak = _measure_signal(np.fft.ifft(amplitudes * gain)[: len(curve)], sample_interval)
            if min_hz <= peak.frequency <= analysis.max_hz and peak.rms >= analysis.rms_floor:
                peaks.append(peak)
    return sorted(peaks, key=lambda peak: -peak.rms)


def _compute_min_frequency(duration: float, analysis: AnalysisSettings) -> float:
    return max(analysis.steady_min_hz, MIN_CYCLES / duration)


def _is_same_oscillation(component: AzimuthalPeak, group: list[AzimuthalPeak]) -> bool:
    signals = component.peak.analytic_signal, group[0].peak.analytic_signal
    return all(component.order != x.order for x in group) and _is_phase_locked(*signals)


def _is_phase_locked(signal: Complexes, reference: Complexes) -> bool:
    correlation = np.vdot(reference, signal) / np.linalg.norm(reference) / np.linalg.norm(signal)
    return bool(abs(correlation) ** 2 > THRESHOLDS.phase_lock_coherence)


def _merge_components(group: list[AzimuthalPeak], sample_interval: float) -> AzimuthalPeak:
    if len(group) == 1:
        return group[0]
    variances = [x.peak.rms**2 for x in group]
    is_dominant = variances[0] > THRESHOLDS.dominant_power_fraction * sum(variances)
    peak = _measure_signal(np.sum([x.peak.analytic_signal for x in group], axis=0), sample_interval)
    return AzimuthalPeak(peak, group[0].order if is_dominant else None)


def _measure_signal(signal: Complexes, sample_interval: float) -> SteadyPeak:
    lag = _find_coherence_lag(signal)
    block_length = THRESHOLDS.block_coherence_times * lag
    block_count = int(np.clip(len(signal) / block_length, *THRESHOLDS.jackknife_block_range))
    frequency = _estimate_phase_increment(signal) / (2 * np.pi * sample_interval)
    weight = _compute_jackknife_sums(build_tukey_window(len(signal)) ** 2, block_count)
    rms = np.sqrt(_compute_jackknife_sums(np.abs(signal) ** 2, block_count) / weight)
    correlation = np.abs(_compute_autocorrelation(signal, lag, block_count))
    fwhm = -np.log(correlation) / (np.pi * lag * sample_interval)
    return SteadyPeak(
        frequency=float(frequency[0]),
        error=_compute_jackknife_error(frequency),
        fwhm=max(float(fwhm[0]), THRESHOLDS.min_width_bins / (len(signal) * sample_interval)),
        fwhm_error=_compute_jackknife_error(fwhm),
        rms=float(rms[0]),
        rms_error=_compute_jackknife_error(rms),
        analytic_signal=signal,
    )


def _estimate_phase_increment(signal: Complexes) -> Floats:
    """Return the mean phase increment per sample, followed by its jackknife estimates.

    Lag 1 is unambiguous, and a longer lag suppresses the far wings. That lag follows from the
    spread of the whole peak, and is half the coherence time for a Gaussian. At the coherence time
    the estimate would follow the peak's strongest line, which differs between replicas.
    """
    coarse = np.angle(np.vdot(signal[:-1], signal[1:]))
    block_count = THRESHOLDS.frequency_block_count
    lag = math.ceil(THRESHOLDS.dephasing_rad / _compute_frequency_spread(signal))
    lag = min(lag, len(signal) // block_count)
    correlation = _compute_autocorrelation(signal, lag, block_count)
    return coarse + np.angle(correlation * np.exp(-1j * coarse * lag)) / lag


def _compute_autocorrelation(signal: Complexes, lag: int, block_count: int) -> Complexes:
    late, early = signal[lag:], signal[:-lag]
    norms = [_compute_jackknife_sums(np.abs(x) ** 2, block_count) for x in (late, early)]
    return _compute_jackknife_sums(late * early.conj(), block_count) / np.sqrt(norms[0] * norms[1])


def _find_coherence_lag(signal: Complexes) -> int:
    """Return the lag at which the autocorrelation falls to 1/e, or a quarter of the span."""
    power = np.abs(np.fft.fft(signal, 2 * len(signal))) ** 2
    covariance = np.abs(np.fft.ifft(power)[: len(signal) // 4])
    return int(next(iter(np.flatnonzero(covariance < covariance[0] / math.e)), len(covariance)))


def _compute_jackknife_sums(values: np.ndarray, block_count: int) -> np.ndarray:
    """Return the sum of all `values`, followed by the sums without each block."""
    return values.sum() - np.array([0, *map(np.sum, np.array_split(values, block_count))])


def _compute_jackknife_error(estimates: Floats) -> float:
    """Return the standard error from the full estimate followed by those without each block."""
    return float(math.sqrt(len(estimates) - 2) * estimates[1:].std())
