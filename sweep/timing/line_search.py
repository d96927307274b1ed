"""The significant lines of one window at one frequency resolution: continuum, candidates, fit."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from spreadlayer.sweep.campaign.analysis import MIN_CYCLES, AnalysisSettings
from spreadlayer.sweep.timing import line_fit, spectra
from spreadlayer.sweep.timing.line_fit import CENTRE, LOG_LORENTZ, LOG_VARIANCE, FourierLikelihood
from spreadlayer.sweep.timing.spectra import Complexes, Floats

_CONTINUUM_DEGREE = 3
_CONTINUUM_ITERATIONS = 12
#: Residuals of the continuum fit are clipped at these multiples of their standard deviation.
_CLIP_BELOW, _CLIP_ABOVE = 2.5, 1.0
#: For pure noise, the clipped fit lies this many standard deviations below the unclipped one.
_CLIP_BIAS = 0.05

#: A candidate with power / continuum above this is subtracted, to expose lines under its leakage.
_STRONG_CONTRAST = 30.0
_MAX_SUBTRACTED_LINES = 10
_MAX_SUBTRACTION_PASSES = 2
#: Residual maxima within this many bins of a candidate are attributed to it.
_EXCLUSION_RADIUS_BINS = 2

#: Candidates within this many bins are fitted together, with as many bins on each side.
_GROUP_RADIUS_BINS = 12
#: Maximum distance between the first and last candidate of one fit.
_MAX_GROUP_BINS = 48
#: Number of candidates that are fitted in addition to `max_peaks`.
_EXTRA_CANDIDATES = 3
#: A line that exceeds all other power in its bin by this factor skips the likelihood-ratio test.
_SKIP_TEST_CONTRAST = 300.0


def _fit_continuum(bins: Floats, power: Floats, average_count: float) -> Floats:
    """Return the continuum of `power`, which is a mean of n = `average_count` periodograms.

    ln(power) is fitted by a cubic in ln(frequency). Residuals are clipped (Huber 1964), more
    tightly above than below, which bounds the influence of strong lines. The mean of ln(power)
    lies below the log of its mean by ln n − ψ(n), which is added back.
    """
    log_bins = np.log(bins)
    basis = np.linalg.qr(np.vander(log_bins - log_bins.mean(), _CONTINUUM_DEGREE + 1))[0]
    std = np.sqrt(special.polygamma(1, average_count))
    low, high = -_CLIP_BELOW * std, _CLIP_ABOVE * std
    log_power = np.log(np.maximum(power, spectra.POWER_FLOOR))
    fit = basis @ (log_power @ basis)
    for _ in range(_CONTINUUM_ITERATIONS):
        fit += basis @ (np.minimum(np.maximum(log_power - fit, low), high) @ basis)
    return np.exp(fit + np.log(average_count) - special.digamma(average_count) + _CLIP_BIAS * std)


@dataclass
class _Candidate:
    """A local maximum of the spectrum. `index` and `centre` count from the first scanned bin."""

    index: int
    centre: float
    variance: float
    #: Power over continuum at `index`.
    contrast: float
    #: For a subtracted candidate, the amplitudes of the fitted sinusoid.
    amplitudes: Complexes | None = None


class _SpectrumScan:
    """Continuum and candidates in `bins` of `amplitudes` (segment, bin), of `length` samples each.

    `known_power` is that of lines that count as continuum. Noise makes a given bin a candidate
    with the probability `p_value`.
    """

    def __init__(
        self, amplitudes: Complexes, length: int, bins: slice, known_power: Floats, p_value: float
    ):
        self._amplitudes, self._length, self._bins = amplitudes[:, bins], length, bins
        self._known_power = known_power
        self._averages = max(1.0, len(amplitudes) * spectra.OVERLAP_EFFICIENCY)
        self._min_contrast = special.gammainccinv(self._averages, p_value) / self._averages
        self._smooth_continuum = np.full(len(known_power), np.inf)
        #: Strongest first.
        self.candidates: list[_Candidate] = []
        self._scan_amplitudes(self._amplitudes)
        subtracted: list[_Candidate] = []
        for _ in range(_MAX_SUBTRACTION_PASSES):
            strong = [x for x in self.candidates if x.contrast > _STRONG_CONTRAST]
            del strong[_MAX_SUBTRACTED_LINES:]
            if len(strong) <= len(subtracted):
                break
            for candidate in subtracted:
                candidate.amplitudes = None
            self._scan_amplitudes(self._subtract_candidates(subtracted := strong))
        #: The smooth part is made non-increasing, or it would absorb a broad peak.
        self.continuum = np.minimum.accumulate(self._smooth_continuum) + known_power

    def _scan_amplitudes(self, amplitudes: Complexes) -> None:
        """Lower the continuum to that of `amplitudes`, and add their new local maxima."""
        power = np.mean(amplitudes.real**2 + amplitudes.imag**2, axis=0)
        bins = np.arange(self._bins.start, self._bins.stop, dtype=float)
        continuum = _fit_continuum(bins, power, self._averages)
        self._smooth_continuum = np.minimum(self._smooth_continuum, continuum)
        contrast = power / (self._smooth_continuum + self._known_power)
        is_candidate = spectra.mask_local_maxima(power) & (contrast[1:-1] > self._min_contrast)
        known_indices = [candidate.index for candidate in self.candidates]
        for index in (np.flatnonzero(is_candidate) + 1).tolist():
            if all(abs(index - other) > _EXCLUSION_RADIUS_BINS for other in known_indices):
                centre = spectra.interpolate_maximum(power, index)
                variance = power[index - 1 : index + 2].sum()
                self.candidates.append(_Candidate(index, centre, variance, contrast[index]))
        self.candidates.sort(key=lambda candidate: -candidate.variance)

    def _subtract_candidates(self, candidates: list[_Candidate]) -> Complexes:
        """Fit each by a sinusoid of linearly varying amplitude, and return the residual."""
        time = np.arange(self._length) / self._length
        cycles = np.outer([self._bins.start + x.centre for x in candidates], time)
        cosine, sine = np.cos(2 * np.pi * cycles), np.sin(2 * np.pi * cycles)
        basis = np.stack([cosine, sine, cosine * (time - 0.5), sine * (time - 0.5)], axis=1)
        templates = np.ascontiguousarray(spectra.compute_tapered_amplitudes(basis)[..., self._bins])
        design = templates.view(float).reshape(4 * len(candidates), -1)
        data = np.ascontiguousarray(self._amplitudes).view(float)
        weights = linalg.lstsq(design.T, data.T, cond=1e-8, lapack_driver="gelsy")[0]
        components = weights.reshape(len(candidates), 4, -1).transpose(0, 2, 1) @ templates
        for candidate, component in zip(candidates, components, strict=True):
            candidate.amplitudes = component
        return self._amplitudes - components.sum(axis=0)


@dataclass(frozen=True)
class SpectralLine:
    """A fitted line. Frequencies and widths are in Hz; `variance` is (rms/mean)²."""

    frequency: float
    error: float
    variance: float
    lorentz: float
    sigma: float
    bin_width: float

    @property
    def fwhm(self) -> float:
        """The intrinsic FWHM, without the broadening by the window."""
        return line_fit.compute_voigt_fwhm(self.lorentz, self.sigma)

    def compute_density(self, frequency: Floats) -> Floats:
        """Return the line's spectrum in (rms/mean)²/Hz."""
        offset = frequency - self.frequency
        return self.variance * special.voigt_profile(offset, self.sigma, self.lorentz / 2)


class LineSearch:
    """A search in the spectrum of `curve` = L/mean − 1, averaged over `segment_count` segments.

    `known_lines` count as part of the continuum.
    """

    def __init__(
        self,
        curve: Floats,
        sample_interval: float,
        segment_count: int,
        analysis: AnalysisSettings,
        known_lines: Sequence[SpectralLine],
    ):
        amplitudes, length = spectra.compute_segment_amplitudes(curve, segment_count)
        self._analysis = analysis
        self._bin_width = df = 1 / (length * sample_interval)
        self._min_bin, self._max_bin = analysis.min_hz / df, analysis.max_hz / df
        self._first_bin = max(spectra.FIRST_BIN, int(self._min_bin / 2) - _GROUP_RADIUS_BINS)
        stop_bin = min(length // 2 - 1, int(1.5 * self._max_bin) + 2 * _GROUP_RADIUS_BINS)
        bins = slice(self._first_bin, stop_bin)
        frequency = np.arange(bins.start, bins.stop, dtype=np.float64) * df
        known_power = np.zeros_like(frequency)
        for line in known_lines:
            known_power += line.compute_density(frequency) * df
        p_value = 0.5 / max(self._max_bin - self._min_bin, 50)
        scan = _SpectrumScan(amplitudes, length, bins, known_power, p_value)
        self._candidates, self._continuum = scan.candidates, scan.continuum
        self._amplitudes = amplitudes[::2, bins]

    def find_lines(self, threshold: float) -> Iterator[SpectralLine]:
        """Yield each line whose removal from the model lowers ln L by more than `threshold`."""
        selected = {candidate.index: candidate for candidate in self._select_candidates()}
        for indices, bins in _group_candidates(np.array(sorted(selected)), len(self._continuum)):
            group = [selected[index] for index in indices]
            likelihood = self._build_likelihood(group, bins)
            guesses = np.array([_build_initial_guess(x, bins.start) for x in group])
            fit = _prune_lines(likelihood, likelihood.maximise_likelihood(guesses), threshold)
            if len(fit.lines):
                yield from self._to_spectral_lines(likelihood, fit, self._first_bin + bins.start)

    def _select_candidates(self) -> Iterator[_Candidate]:
        """Yield the strongest candidates in the band, and the stronger ones near it."""
        remaining = self._analysis.max_peaks + _EXTRA_CANDIDATES
        min_variance = self._analysis.rms_floor**2 / _GROUP_RADIUS_BINS
        margin = _GROUP_RADIUS_BINS / 2
        for candidate in self._candidates:
            centre = self._first_bin + candidate.centre
            if remaining == 0 or candidate.variance < min_variance:
                return
            if self._min_bin - margin < centre < self._max_bin + margin:
                remaining -= int(max(self._min_bin, MIN_CYCLES) <= centre <= self._max_bin)
                yield candidate

    def _build_likelihood(self, group: list[_Candidate], bins: slice) -> FourierLikelihood:
        """Return the likelihood of `bins`. Candidates outside `group` are subtracted or masked."""
        amplitudes = self._amplitudes[:, bins]
        masked_power = np.zeros_like(self._continuum)
        fitted_indices = {candidate.index for candidate in group}
        for other in self._candidates:
            if other.index in fitted_indices:
                continue
            masked_power[other.index - 1 : other.index + 2] += other.variance / 3
            if other.amplitudes is not None:
                amplitudes = amplitudes - other.amplitudes[::2, bins]
        return FourierLikelihood(amplitudes, self._continuum[bins], masked_power[bins])

    def _to_spectral_lines(
        self, likelihood: FourierLikelihood, fit: line_fit.LineFit, first_bin: int
    ) -> Iterator[SpectralLine]:
        """Yield the lines whose centroids lie within the fitted bins."""
        df = self._bin_width
        centres, errors = likelihood.compute_centroids(fit), likelihood.compute_centre_errors(fit)
        variances = likelihood.compute_realised_variances(fit)
        for i, (lorentz, gauss) in enumerate(np.exp(fit.lines[:, LOG_LORENTZ:])):
            if 0 < centres[i] < len(likelihood.power) - 1:
                frequency, sigma = (first_bin + centres[i]) * df, np.sqrt(gauss) * df
                yield SpectralLine(frequency, errors[i] * df, variances[i], lorentz * df, sigma, df)


def _build_initial_guess(candidate: _Candidate, first_bin: int) -> list[float]:
    """Return the parameters of a narrow line, with γ ∝ contrast^(−1/2)."""
    log_lorentz = np.log(0.3 / np.sqrt(candidate.contrast))
    return [candidate.centre - first_bin, np.log(candidate.variance), log_lorentz, np.log(0.01)]


def _group_candidates(indices: np.ndarray, bin_count: int) -> Iterator[tuple[np.ndarray, slice]]:
    """Split sorted `indices` at their largest gaps, and yield each group with its bins to fit."""
    pending = [(indices, 0, bin_count)] if len(indices) else []
    while pending:
        group, start, stop = pending.pop()
        gaps = np.diff(group)
        if len(gaps) and (gaps.max() > _GROUP_RADIUS_BINS or gaps.sum() > _MAX_GROUP_BINS):
            split = np.argmax(gaps) + 1
            middle = (group[split - 1] + group[split] + 1) // 2
            pending += [(group[:split], start, middle), (group[split:], middle, stop)]
        else:
            start = max(start, group[0] - _GROUP_RADIUS_BINS)
            yield group, slice(int(start), int(min(stop, group[-1] + _GROUP_RADIUS_BINS + 1)))


def _prune_lines(
    likelihood: FourierLikelihood, fit: line_fit.LineFit, threshold: float
) -> line_fit.LineFit:
    """Remove, weakest first, each line whose removal lowers ln L by less than `threshold`."""
    kept_ids = list(range(len(fit.lines)))
    for line_id in np.argsort(fit.lines[:, LOG_VARIANCE]):
        index = kept_ids.index(line_id)
        centre = int(np.clip(round(fit.lines[index, CENTRE]), 0, len(likelihood.power) - 1))
        other_power = likelihood.predict_power_without_line(fit, index)[centre]
        if likelihood.power[centre] > _SKIP_TEST_CONTRAST * other_power:
            continue
        target, other_lines = fit.log_likelihood - threshold, _remove_line(fit.lines, index)
        reduced = likelihood.maximise_likelihood(other_lines, fit.continuum_coefficients, target)
        if reduced.log_likelihood > target:
            fit = reduced
            kept_ids.remove(line_id)
    return fit


def _remove_line(lines: Floats, index: int) -> Floats:
    """Return `lines` without row `index`, with the nearest line widened to absorb its power."""
    others = np.delete(lines, index, axis=0)
    if len(others):
        distances = np.abs(others[:, CENTRE] - lines[index, CENTRE])
        nearest = others[np.argmin(distances)]
        power_fraction = special.expit(lines[index, LOG_VARIANCE] - nearest[LOG_VARIANCE])
        width = np.exp(nearest[LOG_LORENTZ]) + power_fraction * min(distances.min(), 2.0)
        nearest[LOG_LORENTZ] = np.log(width)
    return others
