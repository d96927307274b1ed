"""Maximum-likelihood fit of noise and Lorentzians to an averaged spectrum.

The model is a sum of components with non-negative amplitudes: a constant, red noise, dead time and
lines. Averaged powers have a gamma distribution (Barret & Vaughan 2012), whose likelihood is
maximised by iteratively reweighted least squares with the model as the weight.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares, nnls

from spreadlayer.sweep.observations.spectra.leahy import LeahySpectrum
from spreadlayer.sweep.timing.spectra import Floats

#: Number of aliases on each side of the band that are folded into the spectrum.
_ALIAS_COUNT = 2


def lorentzian(bins: Floats, centre: float, width: float) -> Floats:
    """Return the mean periodogram of a Lorentzian of unit area, with a segment's leakage.

    It is the transform of exp(−π width |t|) (1 − |t|), for lags t of up to one segment. With no
    width it is the sinc² of a pulsation.
    """
    z = np.pi * width + 2j * np.pi * (bins - centre)
    leakage = np.expm1(-np.pi * width + 2j * np.pi * (centre - round(centre)))
    return 2 * ((z + leakage) / z**2).real


def build_red_noise_shapes(bins: Floats, length: int) -> list[Floats]:
    """Return low-pass components, an octave apart, whose sums approximate (broken) power laws.

    They flatten at the Nyquist frequency of `length` samples, as sampled noise does.
    """
    folded = np.sin(np.pi * bins / length)
    octaves = int(np.log2(folded.max() / folded.min()))
    ratios = [folded / (folded.min() * 2.0**octave) for octave in range(-2, octaves)]
    return [1 / (1 + ratio**slope) for ratio in ratios for slope in (2, 4)]


def build_dead_time_shapes(
    bins: Floats, length: int, dead_bins: float, dead_fraction: float
) -> list[Floats]:
    """Return the noise, relative to Poisson, of two detectors with a dead time of `dead_bins`.

    The first is non-paralysable, and is dead for `dead_fraction` of the time. Its counts are a
    renewal process with the spectrum Re (1 + φ)/(1 − φ), where φ is the characteristic function of
    the waiting time. The second is paralysable, at its maximum count rate.
    """
    cycles = np.add.outer(np.arange(-_ALIAS_COUNT, _ALIAS_COUNT + 1), bins / length)
    phase = 2 * np.pi * cycles * dead_bins
    delay = np.exp(-1j * phase)
    characteristic = delay / (1 + 1j * phase * (1 - dead_fraction) / dead_fraction)
    corrections = (2 * (characteristic / (1 - characteristic)).real, 2 / np.e * delay.imag / phase)
    binning = np.sinc(cycles) ** 2
    return [1 + (binning * correction).sum(axis=0) for correction in corrections]


#: Upper bounds of the fitted dead time, in s, and of the dead fraction.
MAX_DEAD_TIME_S, MAX_DEAD_FRACTION = 5e-3, 0.9

#: Minimum line width, in bins. A larger one would give a strong pulsation spurious wings.
MIN_LORENTZIAN_WIDTH = 1e-6
#: A line under this many bins wide is a pulsation.
_MAX_PULSATION_WIDTH = 0.1
#: A second maximum of the likelihood is ignored if it is this many σ less likely.
_SECOND_MAXIMUM_SIGMA = 3.0
_MAX_ITERATIONS = 12
#: A fit has converged when an iteration changes −2 ln L by less than this.
_DEVIANCE_TOLERANCE = 0.05


class Lorentzian(NamedTuple):
    """Centre and full width, in Fourier bins."""

    centre: float
    width: float


class DeadTime(NamedTuple):
    """The dead time in time bins, and the fraction of time for which the detector is dead."""

    length: float
    fraction: float


_NonlinearParameters = tuple[tuple[Lorentzian, ...], DeadTime | None]


class RebinnedSpectrum:
    """The bins `first`:`stop` of a spectrum, rebinned into cells that are finest around `lines`."""

    def __init__(
        self, spectrum: LeahySpectrum, first: int, stop: int, lines: tuple[Lorentzian, ...]
    ):
        self.spectrum, self.first, self.stop = spectrum, first, stop
        edge_sets = [np.geomspace(first, stop, int(24 * np.log(stop / first)) + 2)]
        edge_sets.append(np.linspace(first, stop, 200))
        for centre, width in lines:
            scale = max(width, 8)
            offsets = scale * np.sinh(np.arange(0, np.arcsinh(stop / scale), 1 / 12))
            edge_sets += [centre - offsets, centre + offsets]
        edges = np.clip(np.round(np.concatenate(edge_sets)), first, stop)
        self.edges = np.unique(edges).astype(int)
        sizes = np.diff(self.edges)
        sums = np.add.reduceat(spectrum.power[:stop], self.edges[:-1])
        self.power = np.maximum(sums / sizes, 1e-12 * spectrum.power[first:stop].mean())
        #: Number of independent powers averaged in each cell.
        self.weight = sizes * spectrum.averages
        #: Nodes of the two-point Gauss quadrature that averages a component over a cell.
        self.points = _compute_gauss_points(self.edges)
        red_shapes = build_red_noise_shapes(self.points, spectrum.length)
        # The rise of the noise that comes from any dead time shorter than a time bin.
        short_dead_shape = np.sin(np.pi * self.points / spectrum.length) ** 2
        self._noise_shapes = np.mean(
            [np.ones_like(self.points), short_dead_shape, *red_shapes], axis=1
        )

    def build_design_matrix(self, lines: tuple[Lorentzian, ...], dead: DeadTime | None) -> Floats:
        """Return (component, cell): the lines, two dead-time terms if `dead`, then the noise."""
        components = [lorentzian(self.points, *line) for line in lines]
        if dead:
            components += build_dead_time_shapes(self.points, self.spectrum.length, *dead)
        return np.vstack([*(shape.mean(axis=0) for shape in components), self._noise_shapes])


@dataclass(frozen=True)
class PhotonSpectrumFit:
    """A fitted model. `deviance` is −2 ln L relative to the saturated model."""

    cells: RebinnedSpectrum
    lines: tuple[Lorentzian, ...]
    dead_time: DeadTime | None
    amplitudes: Floats
    model: Floats
    deviance: float

    def evaluate_continuum(self, bins: NDArray[np.integer] | float) -> Floats:
        """Return the model without its lines, at any bins."""
        line_count = len(self.lines)
        values = self.amplitudes[line_count:] @ self.cells.build_design_matrix((), self.dead_time)
        return np.exp(np.interp(bins, self.cells.points.mean(axis=0), np.log(values)))

    def compute_line_errors(self, index: int) -> tuple[float, float]:
        """Return the standard errors of the centre and area of line `index`.

        A line much narrower than a bin is a pulsation, whose power varies only through the noise.
        Given the side of the bin centre on which it lies, its centre error is at most 0.29 bins,
        the standard deviation of a uniform distribution.
        """
        cells, (centre, width), area = self.cells, self.lines[index], self.amplitudes[index]
        components = cells.build_design_matrix(self.lines, self.dead_time)
        delta = 1e-4 * max(width, 1)
        perturbed = cells.build_design_matrix(
            (Lorentzian(centre + delta, width), Lorentzian(centre, width + delta)), None
        )
        is_other_active = self.amplitudes > 0
        is_other_active[index] = False
        is_pulsation = width < _MAX_PULSATION_WIDTH
        derivatives = area * (perturbed[: 1 if is_pulsation else 2] - components[index]) / delta
        jacobian = np.vstack([components[index], derivatives, components[is_other_active]])
        jacobian *= np.sqrt(cells.weight) / self.model
        norms = np.linalg.norm(jacobian, axis=1)
        response = np.linalg.pinv(jacobian.T / norms, rcond=1e-6)[:2] / norms[:2, None]
        variance = 1 - is_pulsation * np.minimum(area * components[index] / self.model, 1) ** 2
        area_error, centre_error = np.sqrt((response**2 * variance).sum(axis=1))
        centre_error = min(centre_error, max(width, 0.29))
        return max(float(centre_error), self._compute_mirror_error(index)), float(area_error)

    def _compute_mirror_error(self, index: int) -> float:
        """Return the centre error that covers a narrow line's mirror image about its bin centre.

        Only the weak leakage into neighbouring bins distinguishes the two sides, so the likelihood
        has a second maximum, which the curvature at the first does not reflect. A maximum that is n
        σ less likely must lie within n errors.
        """
        centre, width = self.lines[index]
        if width >= 1:
            return 0.0
        lines = list(self.lines)
        lines[index] = Lorentzian(2 * round(centre) - centre, width)
        mirrored = _fit_amplitudes(self.cells, tuple(lines), self.dead_time, self.model)
        sigma = max(mirrored.deviance - self.deviance, 1) ** 0.5
        return abs(lines[index].centre - centre) / sigma if sigma < _SECOND_MAXIMUM_SIGMA else 0.0


def fit_spectrum(
    cells: RebinnedSpectrum,
    lines: tuple[Lorentzian, ...],
    dead: DeadTime | None,
    *,
    optimise: bool = True,
) -> PhotonSpectrumFit:
    """Fit the amplitudes and, if `optimise`, also `lines` and `dead` from these initial values."""
    best = _fit_amplitudes(cells, lines, dead)
    for _ in range(_MAX_ITERATIONS if optimise and (lines or dead) else 0):
        for guess in _propose_steps(best):
            trial = _fit_amplitudes(cells, *guess, best.model)
            if (gain := best.deviance - trial.deviance) > -_DEVIANCE_TOLERANCE:
                break
        best = trial if gain > 0 else best
        if gain < _DEVIANCE_TOLERANCE:
            break
    return best


def scan_dead_time(base_fit: PhotonSpectrumFit) -> PhotonSpectrumFit:
    """Return the fit with the dead time, from a coarse grid, that best explains the residuals."""
    cells, spectrum = base_fit.cells, base_fit.cells.spectrum
    grid, centres, grid_shapes = _build_dead_time_grid(
        spectrum.length, spectrum.step, cells.first, cells.stop
    )
    nearest = np.searchsorted((centres[1:] + centres[:-1]) / 2, cells.points.mean(axis=0))
    scale = np.sqrt(cells.weight) / base_fit.model
    line_count = len(base_fit.lines)
    line_shapes = cells.build_design_matrix(base_fit.lines, None)[:line_count]
    line_power = base_fit.amplitudes[:line_count] @ line_shapes
    # Score each shape by its component orthogonal to the smooth noise.
    noise_shapes = cells.build_design_matrix((), None)
    noise_basis = np.linalg.qr((np.vstack([noise_shapes[:2], noise_shapes[2:-4:4]]) * scale).T)[0]
    trials = grid_shapes[:, :, nearest] * scale
    trials -= trials @ noise_basis @ noise_basis.T
    scores = (
        trials @ ((cells.power - line_power) * scale) / (np.linalg.norm(trials, axis=2) + 1e-30)
    )
    # A dead time of about one bin resembles the smooth noise and scores low, so always try it.
    guesses = grid[int(scores.max(axis=1).argmax())], DeadTime(1.3, 0.5)
    fits = (fit_spectrum(cells, base_fit.lines, dead, optimise=False) for dead in guesses)
    return min(fits, key=lambda trial: trial.deviance)


def refine_dead_time(coarse_fit: PhotonSpectrumFit) -> PhotonSpectrumFit:
    """Refine the dead time of `coarse_fit`, from several dead fractions to avoid local optima."""
    cells = coarse_fit.cells
    best = fit_spectrum(cells, coarse_fit.lines, coarse_fit.dead_time)
    assert best.dead_time is not None
    guesses = [DeadTime(best.dead_time.length, tenths / 10) for tenths in range(1, 9)]
    starts = [fit_spectrum(cells, best.lines, dead, optimise=False) for dead in guesses]
    start = min(starts, key=lambda trial: trial.deviance)
    if start.deviance < best.deviance - 1:
        return fit_spectrum(cells, start.lines, start.dead_time)
    return best


@lru_cache(maxsize=4)
def _build_dead_time_grid(
    length: int, step: float, first: int, stop: int
) -> tuple[list[DeadTime], Floats, Floats]:
    max_dead_bins = _compute_max_dead_time_bins(step)
    lengths = np.geomspace(1, max_dead_bins, int(7 * np.log(max_dead_bins)) + 1)
    grid = [DeadTime(*pair) for pair in product(lengths.tolist(), (0.2, 0.5))]
    centres = np.linspace(first, stop, 600)
    shapes = np.array([build_dead_time_shapes(centres, length, *dead) for dead in grid])
    return grid, centres, shapes


def _compute_max_dead_time_bins(step: float) -> float:
    return max(MAX_DEAD_TIME_S / step, 1.0)


def _compute_gauss_points(edges: NDArray[np.integer]) -> Floats:
    offset = np.sqrt((np.diff(edges) ** 2 - 1) / 12)
    return (edges[1:] + edges[:-1] - 1) / 2 + np.array([-offset, offset])


def _solve_nonnegative(components: Floats, target: Floats) -> tuple[Floats, float]:
    norms = np.linalg.norm(components, axis=1)
    amplitudes, residual_norm = nnls(components.T / norms, target, maxiter=50 * len(components))
    return amplitudes / norms, residual_norm


def _fit_amplitudes(
    cells: RebinnedSpectrum,
    lines: tuple[Lorentzian, ...],
    dead: DeadTime | None,
    model: Floats | None = None,
) -> PhotonSpectrumFit:
    components = cells.build_design_matrix(lines, dead)
    model = cells.power + np.median(cells.power) if model is None else model
    best: PhotonSpectrumFit | None = None
    for _ in range(2 * _MAX_ITERATIONS):
        scale = np.sqrt(cells.weight) / model
        amplitudes = _solve_nonnegative(components * scale, cells.power * scale)[0]
        for _ in range(6):  # halve the step while the deviance increases
            model = np.maximum(amplitudes @ components, 1e-6 * cells.power)
            ratio = cells.power / model
            deviance = 2 * float(cells.weight @ (ratio - 1 - np.log(ratio)))
            if best is None or deviance <= best.deviance:
                break
            amplitudes = (amplitudes + best.amplitudes) / 2
        gain = best.deviance - deviance if best else np.inf
        if gain > 0:
            best = PhotonSpectrumFit(cells, lines, dead, amplitudes, model, deviance)
        if gain < _DEVIANCE_TOLERANCE:
            break
    assert best is not None
    return best


def _propose_steps(start: PhotonSpectrumFit) -> Iterator[_NonlinearParameters]:
    """Yield the least-squares update of the lines and dead time, then damped versions of it.

    The weights are fixed at those of `start`, so the full step may lower the likelihood.
    """
    cells = start.cells
    scale = np.sqrt(cells.weight) / start.model
    target = cells.power * scale
    # One row per parameter: value, scale, lower bound, upper bound.
    parameters = []
    for centre, width in start.lines:
        size = max(width, 1.0)
        parameters.append((centre, size, max(centre - size, 0.5), min(centre + size, cells.stop)))
        min_width = MIN_LORENTZIAN_WIDTH if width < 4 else width / 4
        parameters.append((width, size, min_width, min(4 * size, 4 * cells.stop)))
    if start.dead_time:
        length, fraction = start.dead_time
        max_length = 1.2 * _compute_max_dead_time_bins(cells.spectrum.step)
        parameters.append((length, length / 5, 0.1, max_length))
        parameters.append((fraction, 0.2, 0.01, MAX_DEAD_FRACTION))
    values, sizes, lower_bounds, upper_bounds = np.array(parameters).T

    def unpack_parameters(steps: Floats) -> _NonlinearParameters:
        pairs = (values + (steps - 1) * sizes).reshape(-1, 2).tolist()
        dead = DeadTime(*pairs.pop()) if start.dead_time else None
        return tuple(Lorentzian(*pair) for pair in pairs), dead

    def compute_residuals(steps: Floats) -> Floats:
        components = cells.build_design_matrix(*unpack_parameters(steps)) * scale
        return _solve_nonnegative(components, target)[0] @ components - target

    bounds = 1 + (lower_bounds - values) / sizes, 1 + (upper_bounds - values) / sizes
    initial = np.clip(1.0, *bounds)
    solution = least_squares(
        compute_residuals, initial, bounds=bounds, ftol=1e-4, diff_step=1e-5, max_nfev=8
    )
    for fraction in (1, 1 / 2, 1 / 4, 1 / 10):
        yield unpack_parameters(initial + fraction * (solution.x - initial))
