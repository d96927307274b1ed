"""Identifying the peaks of a simulated light curve that come from time stepping or aliasing.

The dissipation acts once per step, and samples are interpolated within steps. The light curve thus
has a step residual that is a parabola in each step, whose harmonic k has an amplitude ∝ 1/k². The
residual also modulates each physical line, which gains sidebands. Sampling aliases all of these.

The stored step counter gives the phase of each sample within its step. A parabola at those phases
is a template with the same aliases, even if the step rate varies. Scaled to the spectrum of the
light curve, it bounds the power of the step lines.
"""

import math
from collections.abc import Sequence
from enum import StrEnum
from functools import cached_property

import numpy as np

from spreadlayer.core.parameters import Parameters
from spreadlayer.sweep.campaign.thresholds import THRESHOLDS
from spreadlayer.sweep.timing import spectra
from spreadlayer.sweep.timing.spectra import Floats, Peak, compute_segment_amplitudes

#: Waves of any order reach the inertial frequency 2Ω, this multiple of the Kepler frequency.
_INERTIAL_MULTIPLE = 2
#: Templates are scaled in segments of about this duration, since the residual's amplitude varies.
_SEGMENT_DURATION_S = 0.025
_MIN_SEGMENT_SAMPLES = 128
#: A template is scaled at this many of its strongest lines.
_REFERENCE_LINE_COUNT = 4


class Artefact(StrEnum):
    """The reason for excluding a peak. Its value is the note in runs.csv and steady.csv."""

    STEP_LINE = "lines at harmonics of the solver's time-step rate are excluded"
    ALIAS = "peaks that may be aliases are excluded; reduce sample_interval"


class ArtefactFilter:
    """Classifies the peaks of one time span.

    `by_order` is the light curve with shape (time, m), and has a positive mean. `step_phase` is
    the result of `estimate_step_phase` at the same samples, or None if it is unknown.
    """

    def __init__(self, by_order: Floats, step_phase: Floats | None, parameters: Parameters):
        self._curves = by_order.T / by_order.sum(axis=1).mean()
        self._step_phase = step_phase
        self._sample_interval = parameters.sample_interval
        self._kepler_hz = 1 / parameters.kepler_period
        self._frequency = np.fft.rfftfreq(len(by_order), self._sample_interval).astype(float)
        self._bin_width = float(self._frequency[1])

    def classify_peak(
        self, peak: Peak, order: int | None, other_peaks: Sequence[Peak] = ()
    ) -> Artefact | None:
        """Return why `peak` of m = `order` is excluded, or None if physical."""
        if self._is_step_line(peak, order):
            return Artefact.STEP_LINE
        fundamentals = [x for x in (*other_peaks, self._strongest_line) if x.rms > peak.rms]
        is_alias = self._may_exceed_nyquist(peak, order) or any(
            self._is_aliased_harmonic(peak, x) and not self._is_step_line(x, None)
            for x in fundamentals
        )
        return Artefact.ALIAS if is_alias else None

    def _is_step_line(self, peak: Peak, order: int | None) -> bool:
        if self._step_phase is None:
            return False
        curve = self._curves.sum(axis=0) if order is None else self._curves[order]
        frequency, *powers = _bound_step_power(curve, self._step_phase, self._sample_interval)
        measured, bound = _sum_band(frequency, np.array(powers), peak.frequency, peak.fwhm)
        # A fit to lines that beat with each other can overestimate their rms.
        return bool(min(peak.rms**2, measured) <= bound)

    def _may_exceed_nyquist(self, peak: Peak, order: int | None) -> bool:
        """Whether a wave of this order can reach 1/sample_interval − f, which is aliased to f.

        A pattern rotates at up to the Kepler frequency, so its flux varies at up to m times that.
        A peak of mixed m is assigned the order with the maximum power at its frequency.
        """
        if order is None:
            power = spectra.compute_tapered_power(self._curves)
            order = int(_sum_band(self._frequency, power, peak.frequency, peak.fwhm).argmax())
        max_hz = max(order, _INERTIAL_MULTIPLE) * self._kepler_hz
        return max_hz >= 1 / self._sample_interval - peak.frequency

    def _is_aliased_harmonic(self, peak: Peak, fundamental: Peak) -> bool:
        """Whether `peak` matches an aliased harmonic of `fundamental`, and is weak enough for one.

        Harmonics decay with their number, though a symmetric waveform lacks the even ones. So the
        series ends where two successive harmonics have less than half the variance of `peak`.
        """
        sample_rate, weak_count = 1 / self._sample_interval, 0
        for number in range(2, THRESHOLDS.max_simulated_aliased_harmonic + 1):
            true_hz = number * fundamental.frequency
            aliased_hz = abs(math.remainder(true_hz, sample_rate))
            error = math.hypot(peak.error, number * fundamental.error)
            tolerance = THRESHOLDS.frequency_match_sigmas * error
            tolerance += THRESHOLDS.min_width_bins * self._bin_width + peak.fwhm / 2
            if abs(aliased_hz - peak.frequency) < tolerance and true_hz > sample_rate / 2:
                return True
            variance = _sum_band(self._frequency, self._power, aliased_hz, peak.fwhm)
            weak_count = weak_count + 1 if variance < peak.rms**2 / 2 else 0
            if weak_count == 2:
                break
        return False

    @cached_property
    def _power(self) -> Floats:
        return spectra.compute_tapered_power(self._curves.sum(axis=0))

    @cached_property
    def _strongest_line(self) -> Peak:
        """The maximum of the whole spectrum, which may lie outside the searched band."""
        index = spectra.FIRST_BIN + int(self._power[spectra.FIRST_BIN : -1].argmax())
        frequency = spectra.interpolate_maximum(self._power, index) * self._bin_width
        return Peak(frequency, 0.0, 0.0, math.hypot(*np.sqrt(self._power[index - 1 : index + 2])))


def _sum_band(frequency: Floats, power: Floats, centre_hz: float, fwhm: float) -> Floats:
    """Sum `power` along its last axis over a peak's width and the main lobe of the taper."""
    return power[..., np.abs(frequency - centre_hz) <= 1.5 * frequency[1] + fwhm].sum(axis=-1)


def estimate_step_phase(step_counts: Floats) -> Floats:
    """Return the fractional number of steps at each sample, given its integer part.

    The taut-string algorithm gives the path between `step_counts` and `step_counts + 1` whose
    slope, the step rate, has the minimum variation.
    """
    lower, upper = step_counts.astype(float), step_counts + 1.0
    lower[[0, -1]] = upper[[0, -1]] = step_counts[[0, -1]] + 0.5
    indices, phases = [0], [lower[0]]
    lookahead = 64
    while (start := indices[-1]) < len(lower) - 1:
        ahead = slice(start + 1, start + 1 + lookahead)
        distances = np.arange(1, len(lower[ahead]) + 1)
        low, high = ((bound[ahead] - phases[-1]) / distances for bound in (lower, upper))
        infeasible = np.maximum.accumulate(low) > np.minimum.accumulate(high)
        if infeasible.any():  # add a knot at the tightest bound before that sample
            stop = int(infeasible.argmax())
            is_convex = low[stop] > high[:stop].min()
            index = ahead.start + int(high[:stop].argmin() if is_convex else low[:stop].argmax())
            indices.append(index)
            phases.append((upper if is_convex else lower)[index])
            lookahead = 2 * stop
        elif ahead.stop >= len(lower):
            indices.append(len(lower) - 1)
            phases.append(lower[-1])
        else:
            lookahead *= 4
    return np.interp(np.arange(len(lower)), indices, phases)


def _bound_step_power(
    curve: Floats, step_phase: Floats, sample_interval: float
) -> tuple[Floats, Floats, Floats]:
    """Return frequency, the variance per bin of `curve` = L/mean, and a bound on its step lines."""
    fraction = step_phase % 1
    residual = math.sqrt(180) * (fraction * (1 - fraction) - 1 / 6)  # zero mean, unit variance
    segment_samples = max(_SEGMENT_DURATION_S / sample_interval, _MIN_SEGMENT_SAMPLES)
    segment_count = max(round(len(curve) / segment_samples), 1)
    amplitudes, length = compute_segment_amplitudes(curve, segment_count)
    power, bound = np.abs(amplitudes) ** 2, np.zeros(amplitudes.shape[1])
    for template, max_amplitude in (
        (residual, THRESHOLDS.max_step_line_rms),
        (residual * (curve - curve.mean()), THRESHOLDS.max_step_modulation),
    ):
        template_power = np.abs(compute_segment_amplitudes(template, segment_count)[0]) ** 2
        for expected, measured in zip(template_power, power, strict=True):
            bound += min(_fit_scale(expected, measured), max_amplitude**2) * expected / len(power)
    return np.fft.rfftfreq(length, sample_interval).astype(float), power.mean(axis=0), bound


def _fit_scale(template: Floats, power: Floats) -> float:
    """Return the ratio of the spectrum `power` to `template`, times the squared safety factor.

    Physical power at a reference line raises its ratio, and interference can lower one. The
    second smallest ratio is robust against both.
    """
    # The Hann taper spreads a line over three bins.
    expected, measured = (np.convolve(x, np.ones(3), mode="same") for x in (template, power))
    maxima = 1 + np.flatnonzero(spectra.mask_local_maxima(template))
    lines = maxima[np.argsort(-expected[maxima])[:_REFERENCE_LINE_COUNT]]
    ratios = np.sort(measured[lines] / expected[lines])
    return THRESHOLDS.step_line_safety_factor**2 * float(ratios[1]) if len(ratios) > 1 else math.inf
