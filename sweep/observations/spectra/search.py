"""Peak search in an averaged photon spectrum: significances, and upper limits on the rms."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from spreadlayer.sweep.campaign.analysis import MIN_CYCLES, AnalysisSettings
from spreadlayer.sweep.campaign.thresholds import THRESHOLDS
from spreadlayer.sweep.observations.spectra.leahy import LeahySpectrum
from spreadlayer.sweep.observations.spectra.model import (
    MIN_LORENTZIAN_WIDTH,
    Lorentzian,
    PhotonSpectrumFit,
    RebinnedSpectrum,
    fit_spectrum,
    lorentzian,
    refine_dead_time,
    scan_dead_time,
)
from spreadlayer.sweep.timing.spectra import Floats, Peak

#: Detection threshold in σ, after the correction for the number of trials.
MIN_SIGMA = 3.0
#: Effective number of trials per bin of the band, with free centre and width. It was calibrated on
#: pure noise, so that the false-alarm rate is about that of `MIN_SIGMA`.
TRIALS_PER_BIN = 12
#: Counts cannot be negative, so no single peak has a larger fractional rms than √2.
MAX_RMS = 1.5
#: Confidence level of the upper limit, and the largest peak width, as a fraction of `max_hz`.
UPPER_LIMIT_CONFIDENCE, UPPER_LIMIT_WIDTH_FRACTION = 0.95, 1 / 200

#: Dead time enters the model if it lowers −2 ln L by this much.
_DEAD_TIME_GAIN = 9.0
#: A low-frequency Leahy power below this implies a dead fraction above 3/4.
_SATURATION_LEAHY_POWER = 2 * (1 / 4) ** 2
#: A candidate is fitted if its initial significance is within this many σ of the threshold.
_CANDIDATE_MARGIN_SIGMA = 1.0
_EXTRA_LINES = 5
#: Initial offsets of a pulsation from its bin centre, in bins.
_TRIAL_BIN_OFFSETS = (-0.35, -0.1, 0.001, 0.1, 0.35)
#: A line under this many bins wide is unresolved, so it may be a harmonic of a pulsation.
_MAX_COHERENT_WIDTH = 2.0
#: The largest difference between the harmonic numbers of two peaks that is tested.
_MAX_HARMONIC_DIFFERENCE = 12
#: A fundamental is compared with this many bins on either side.
_NEIGHBOUR_BIN_COUNT = 8


@dataclass(frozen=True)
class PhotonPeak(Peak):
    """A detection. `sigma` is corrected for the number of trials; `single_sigma` is not."""

    rms_error: float
    sigma: float
    single_sigma: float
    noise: float


class PhotonPeakSearch:
    """Peak search of one spectrum in the band of `analysis`. The constructor runs it."""

    def __init__(self, spectrum: LeahySpectrum, analysis: AnalysisSettings):
        self.spectrum, self.analysis = spectrum, analysis
        self.low = max(analysis.min_hz * spectrum.seconds, MIN_CYCLES)
        self.high = analysis.max_hz * spectrum.seconds
        self.trials = TRIALS_PER_BIN * max(self.high - self.low, 1)
        self._threshold_sigma = -special.ndtri(special.ndtr(-MIN_SIGMA) / self.trials)
        # The fit extends beyond the band, because the wings of lines outside it reach into it.
        stop = min(max(int(2.1 * self.high), 64), (spectrum.length + 1) // 2)
        self._bins = np.arange(max(1, int(self.low / 8)), stop)
        self.fit = fit_spectrum(self._rebin_spectrum(()), (), None)
        #: Whether the dead-time modulation of the noise is indistinguishable from peaks.
        self.saturated = spectrum.has_mean and self._is_saturated()
        if not self.saturated:
            self._add_components()

    def list_peaks(self) -> list[PhotonPeak]:
        """Return the detections, strongest first. Without a mean, their rms is NaN."""
        best_fit, has_mean = self.fit, self.spectrum.has_mean
        peaks: list[PhotonPeak] = []
        for index in np.argsort(-best_fit.amplitudes[: len(best_fit.lines)]):
            centre, width = best_fit.lines[index]
            if self.low <= centre <= self.high and centre >= THRESHOLDS.min_quality * width:
                peak = self._measure_peak(int(index))
                is_possible = not has_mean or self.analysis.rms_floor <= peak.rms <= MAX_RMS
                is_alias = any(self._is_alias(peak, stronger) for stronger in peaks)
                if peak.sigma >= MIN_SIGMA and is_possible and not is_alias:
                    peaks.append(peak)
        peaks.sort(key=lambda peak: -peak.rms if has_mean else 0)
        return peaks[: self.analysis.max_peaks]

    def find_edge_frequency(self) -> float | None:
        """Return the lowest frequency of a detection in the band that spans too few cycles.

        Such a line lies from half of `MIN_CYCLES` to one bin above it. Whether it is listed then
        depends on the error of its centre.
        """
        seconds = self.spectrum.seconds
        min_centre = max(self.analysis.min_hz * seconds, MIN_CYCLES / 2)
        frequencies = [
            centre / seconds
            for index, (centre, width) in enumerate(self.fit.lines)
            if max(min_centre, THRESHOLDS.min_quality * width) <= centre < MIN_CYCLES + 1
            and self._measure_peak(index).sigma >= MIN_SIGMA
        ]
        return min(frequencies, default=None)

    def find_common_fundamental(self, first_peak: Peak, second_peak: Peak) -> float | None:
        """Return the frequency of a pulsation of which both peaks are harmonics, or None.

        The frequency ratio is not sufficient, since twin QPOs may lie at 3:2. Both peaks must be
        unresolved, and the spectrum must have a line at the fundamental or at their difference.
        """
        seconds = self.spectrum.seconds
        if max(first_peak.fwhm, second_peak.fwhm) * seconds >= _MAX_COHERENT_WIDTH:
            return None
        low, high = sorted(peak.frequency * seconds for peak in (first_peak, second_peak))
        for difference in range(1, _MAX_HARMONIC_DIFFERENCE + 1):
            number = round(difference * low / (high - low))
            fundamental = (low + high) / (2 * number + difference)
            if abs(low - number * fundamental) < 0.5 and any(
                self._has_line_at(multiple * fundamental) for multiple in {1, difference}
            ):
                return fundamental / seconds
        return None

    def merge_peaks(self, first_peak: Peak, second_peak: Peak) -> None:
        """Refit with one line replacing those of `first_peak` and `second_peak`."""
        seconds, lines = self.spectrum.seconds, list(self.fit.lines)
        for peak in (first_peak, second_peak):
            lines.remove(min(lines, key=lambda line: abs(line.centre - peak.frequency * seconds)))
        low, high = sorted(peak.frequency * seconds for peak in (first_peak, second_peak))
        lines.append(Lorentzian((low + high) / 2, high - low))
        self.fit = fit_spectrum(
            self._rebin_spectrum(tuple(lines)), tuple(lines), self.fit.dead_time
        )

    def compute_min_noise(self) -> float:
        """Return the lowest fitted noise at any frequency, as a Leahy power."""
        return float(self.fit.evaluate_continuum(self._bins).min())

    def compute_median_noise(self) -> float:
        """Return the median over the band of the fitted noise, as a Leahy power."""
        return float(np.median(self.fit.evaluate_continuum(self._select_band_bins())))

    def compute_rms_limit(self) -> float:
        """Return the upper limit on the rms of a narrow peak anywhere in the band.

        Half of a Lorentzian's power lies within its FWHM. The limit is the rms that would exceed
        the largest observed power in any range of that width with probability
        `UPPER_LIMIT_CONFIDENCE` (van der Klis 1989).
        """
        band = self._select_band_bins()
        width = int(min(max(round(UPPER_LIMIT_WIDTH_FRACTION * self.high), 3), len(band)))
        power_count = width * self.spectrum.averages
        max_power = _compute_moving_sums(self.spectrum.power[band], width) * power_count
        max_power /= special.gammaincinv(power_count, 1 - UPPER_LIMIT_CONFIDENCE)
        areas = 2 * (max_power - _compute_moving_sums(self.fit.evaluate_continuum(band), width))
        squared_limits = self.spectrum.to_squared_rms(areas, band[: len(areas)] + (width - 1) / 2)
        return math.sqrt(squared_limits.max()) if squared_limits.max() > 0 else math.nan

    def _has_line_at(self, centre: float) -> bool:
        """Whether the bin of `centre`, which may be below the band, exceeds its neighbours."""
        index, power, averages = round(centre), self.spectrum.power, self.spectrum.averages
        if index < 2:
            return False
        half_width = min(_NEIGHBOUR_BIN_COUNT, index - 1)
        local_median = np.median(power[index - half_width : index + half_width + 1])
        noise = max(local_median, float(self.fit.evaluate_continuum(float(index))))
        p_value = special.gammaincc(averages, averages * power[index] / noise)
        return bool(2 * _MAX_HARMONIC_DIFFERENCE * p_value < special.ndtr(-MIN_SIGMA))

    def _select_band_bins(self) -> np.ndarray:
        return self._bins[(self._bins >= int(self.low)) & (self._bins <= math.ceil(self.high))]

    def _rebin_spectrum(self, lines: tuple[Lorentzian, ...]) -> RebinnedSpectrum:
        return RebinnedSpectrum(self.spectrum, int(self._bins[0]), int(self._bins[-1]) + 1, lines)

    def _is_saturated(self) -> bool:
        """Whether the noise nearly vanishes in one octave and recovers at higher frequencies."""
        power = self.spectrum.power
        edges = np.unique(np.geomspace(1, len(power), int(math.log2(len(power))) + 1).astype(int))
        sizes = np.diff(edges)
        counts = sizes * self.spectrum.averages
        means = np.add.reduceat(power, edges[:-1]) / sizes
        upper_limits = means * counts / special.gammaincinv(counts, 1e-4)
        return bool(
            upper_limits.min() < _SATURATION_LEAHY_POWER
            and means[np.argmin(upper_limits) :].max() > 8 * upper_limits.min()
        )

    def _add_components(self) -> None:
        """Add a line or dead time, whichever explains more, until neither is significant.

        The two compete because the first maximum of the dead-time noise resembles a broad QPO.
        """
        tried: list[Lorentzian] = []
        for _ in range(self.analysis.max_peaks + _EXTRA_LINES):
            previous_fit = self.fit
            coarse_fit = scan_dead_time(previous_fit)
            dead_gain = previous_fit.deviance - coarse_fit.deviance
            candidate, candidate_gain = self._find_largest_excess(tried)
            with_line, line_gain = None, 0.0
            if candidate and candidate_gain > dead_gain / 3:
                with_line, line_gain = self._fit_additional_line(candidate)
            if dead_gain > max(_DEAD_TIME_GAIN, line_gain / 3):
                refined_fit = refine_dead_time(coarse_fit)
                if previous_fit.deviance - refined_fit.deviance > line_gain:
                    self.fit = refined_fit
                    continue
            if candidate is None:
                return
            tried.append(candidate)
            self.fit = with_line or previous_fit

    def _fit_additional_line(self, candidate: Lorentzian) -> tuple[PhotonSpectrumFit | None, float]:
        """Return the fit with one more line and its gain in 2 ln L, if that line is a new peak."""
        previous_lines, dead = self.fit.lines, self.fit.dead_time
        cells = self._rebin_spectrum((*previous_lines, candidate))
        guesses = [Lorentzian(candidate.centre, candidate.width / 2)]
        if candidate.width < 3:
            guesses += [
                Lorentzian(candidate.centre + shift, MIN_LORENTZIAN_WIDTH)
                for shift in _TRIAL_BIN_OFFSETS
            ]
        starts = [
            fit_spectrum(cells, (*previous_lines, guess), dead, optimise=False) for guess in guesses
        ]
        new_fit = fit_spectrum(cells, min(starts, key=lambda start: start.deviance).lines, dead)
        if dead:
            simpler_fit = fit_spectrum(cells, new_fit.lines, None, optimise=False)
            if simpler_fit.deviance - new_fit.deviance < _DEAD_TIME_GAIN:
                new_fit = simpler_fit
        null_fit = fit_spectrum(cells, previous_lines, new_fit.dead_time, optimise=False)
        gain = null_fit.deviance - new_fit.deviance
        is_duplicate = any(_is_same_peak(new_fit.lines[-1], line) for line in new_fit.lines[:-1])
        if gain > self._threshold_sigma**2 and not is_duplicate:
            return new_fit, gain
        return None, 0.0

    def _find_largest_excess(self, tried: list[Lorentzian]) -> tuple[Lorentzian | None, float]:
        """Return the range of bins that lies most significantly above the model, and its 2 ln L."""
        bins, best_fit = self._bins, self.fit
        model = best_fit.evaluate_continuum(bins)
        for line, area in zip(best_fit.lines, best_fit.amplitudes, strict=False):
            model += area * lorentzian(bins.astype(float), *line)
        ratio = self.spectrum.power[bins] / model
        best, max_gain = None, (self._threshold_sigma - _CANDIDATE_MARGIN_SIGMA) ** 2
        for width in (2**power for power in range(int(math.log2(len(bins))))):
            stride = max(1, width // 4)
            means = np.maximum(_compute_moving_sums(ratio, width)[::stride] / width, 1)
            centres = bins[: len(bins) - width + 1 : stride] + (width - 1) / 2
            gains = 2 * width * self.spectrum.averages * (means - 1 - np.log(means))
            for centre, size in tried:
                if size / 4 <= width <= 4 * size:
                    gains[np.abs(centres - centre) < max(size, width)] = 0
            if gains.max() > max_gain:
                best = Lorentzian(float(centres[gains.argmax()]), float(width))
                max_gain = gains.max()
        return best, max_gain

    def _measure_peak(self, index: int) -> PhotonPeak:
        has_mean = self.spectrum.has_mean
        best_fit, seconds = self.fit, self.spectrum.seconds
        (centre, width), area = best_fit.lines[index], best_fit.amplitudes[index]
        null_fit = fit_spectrum(
            best_fit.cells, best_fit.lines[:index] + best_fit.lines[index + 1 :], best_fit.dead_time
        )
        single_sigma = math.sqrt(max(null_fit.deviance - best_fit.deviance, 0))
        log_p_value = min(special.log_ndtr(-single_sigma) + math.log(self.trials), math.log(0.5))
        centre_error, area_error = (
            best_fit.compute_line_errors(index) if area else (math.nan, math.nan)
        )
        rms = math.sqrt(self.spectrum.to_squared_rms(area, centre)) if has_mean else math.nan
        return PhotonPeak(
            frequency=centre / seconds,
            error=centre_error / seconds,
            fwhm=max(width, THRESHOLDS.min_width_bins) / seconds,
            rms=rms,
            rms_error=rms * area_error / (2 * area) if area else math.nan,
            sigma=-float(special.ndtri_exp(log_p_value)),
            single_sigma=single_sigma,
            noise=float(best_fit.evaluate_continuum(centre)) if has_mean else math.nan,
        )

    def _is_alias(self, peak: Peak, stronger: Peak) -> bool:
        """Whether sampling folds a harmonic of a stronger pulsation onto `peak`."""
        step, resolution = self.spectrum.step, 1 / self.spectrum.seconds
        cycles = np.arange(2, THRESHOLDS.max_aliased_harmonic + 1) * stronger.frequency * step
        folded = np.abs(cycles - np.round(cycles))[cycles > 0.5] / step
        is_narrow = max(peak.fwhm, stronger.fwhm) < resolution
        return is_narrow and bool(np.any(np.abs(folded - peak.frequency) < resolution))


def _is_same_peak(line_a: Lorentzian, line_b: Lorentzian) -> bool:
    """Whether two lines overlap enough to be one peak with a non-Lorentzian shape."""
    are_narrow = all(
        line.centre >= THRESHOLDS.min_quality * line.width for line in (line_a, line_b)
    )
    return are_narrow and abs(line_a.centre - line_b.centre) < max(line_a.width + line_b.width, 2)


def _compute_moving_sums(values: Floats, width: int) -> Floats:
    """Return the moving sums of `width` consecutive values."""
    total = np.concatenate([[0], np.cumsum(values)])
    return total[width:] - total[:-width]
