"""Maximum-likelihood fits of spectral lines and a continuum to a range of Fourier amplitudes.

The amplitudes Z of each segment are modelled as complex Gaussian with covariance C:

    ln L = −Σ_segments (ln det C + Z* C⁻¹ Z).

A fit to the periodogram would use only the diagonal of C. The full matrix uses the phases, so one
likelihood covers both a sinusoid, whose frequency is known to a small fraction of a bin, and a
stochastic QPO, whose frequency is not.

Frequencies are in Fourier bins, and the lag τ is in segment lengths. A line of variance A at
frequency f is a process with the autocovariance

    r(τ) = A exp(2πifτ − πγ|τ| − 2π²σ²τ²).

Its spectrum is a Voigt profile: a Lorentzian of FWHM γ (a finite lifetime) convolved with a
Gaussian of standard deviation σ (a smooth drift or modulation). With γ = σ = 0 it is a sinusoid.
The amplitudes of the untapered segment in bins j and k then have the real covariance

    C_jk = Im(g_k − g_j) / π(k − j),    C_jj = 2 Re ∫ (1 − τ) r(τ) e^(−2πijτ) dτ,

where g_j = ∫ r(τ) e^(−2πijτ) dτ and both integrals run from 0 to 1.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special
from scipy.linalg import lapack

from spreadlayer.sweep.timing.spectra import Complexes, Floats

#: The columns of an array of lines: f, ln A, ln γ and ln σ².
CENTRE, LOG_VARIANCE, LOG_LORENTZ, LOG_GAUSS = range(4)
_LINE_TERMS = 4

#: ln(continuum) gains the local correction a + b x + c x², with x from −1 to 1.
#: These are the standard deviations of the Gaussian priors on a, b and c.
_CONTINUUM_PRIOR = np.array([2.0, 1.0, 0.3])
_CONTINUUM_TERMS = len(_CONTINUUM_PRIOR)

#: Uncorrelated noise added to model and data, as a fraction of the continuum. It prevents the fit
#: from inverting the taper, which would readmit the leakage of distant bins.
_DIAGONAL_LOADING = 0.02
#: Further noise, as a fraction of the maximum power, which bounds the condition number of C.
_DYNAMIC_RANGE = 1e-10

#: Added to the Fisher information of each line parameter, so that an unconstrained one stays fixed.
_DAMPING = 0.05
_MAX_STEP_FACTOR = 30.0
_MAX_CENTRE_SHIFT = 0.7
#: The fit stops when the predicted gain in ln L falls below this.
_TOLERANCE = 0.03
_MAX_STEPS = 40
#: Assumed upper bound on the gain of all remaining steps, over the predicted gain of the next.
_REMAINING_GAIN_FACTOR = 5.0


class LineCovarianceModel:
    """Covariances of `size` adjacent bins, numbered from 0, under the Hann taper.

    The taper mixes each bin with its two neighbours, so `size` + 2 untapered bins contribute.
    """

    def __init__(self, size: int):
        bins = np.arange(-1, size + 1)
        nodes, weights = special.roots_legendre(2 * size + 24)
        self._lag = (nodes + 1) / 2
        kernel = weights[:, None] / 2 * np.exp(-2j * np.pi * np.outer(self._lag, bins))
        kernel = np.hstack([-1j * kernel, 2 * (1 - self._lag)[:, None] * kernel])
        # For a complex row r, r.view(float) @ self._kernel is Re(r @ kernel).
        self._kernel = np.stack([kernel.real, -kernel.imag], axis=1).reshape(2 * len(nodes), -1)
        offset = np.pi * (bins - bins[:, None])
        self._inverse_offset = np.divide(1, offset, out=np.zeros_like(offset), where=offset != 0)
        below, centre, above = (np.eye(size, size + 2, k) for k in range(3))
        #: Maps untapered amplitudes to tapered ones, conserving the total power.
        self.taper = (2 * centre - below - above) / np.sqrt(6)
        self.white_noise_correlation = self.taper @ self.taper.T

    def compute_covariance(self, lines: Floats) -> Floats:
        return self.taper @ self.compute_untapered_covariance(lines) @ self.taper.T

    def compute_untapered_covariance(self, lines: Floats) -> Floats:
        """Return C for the sum of `lines`."""
        g, diagonal = self._compute_integrals(self._compute_autocovariances(lines)[0].sum(axis=0))
        return (g - g[:, None]) * self._inverse_offset + np.diag(diagonal)

    def compute_half_derivatives(self, lines: Floats, whitener: Floats) -> Floats:
        """Return H for each entry p of `lines`, where H + Hᵀ = W (∂C/∂p) Wᵀ and W is `whitener`."""
        r, lorentz, gauss = self._compute_autocovariances(lines)
        derivatives = np.stack([2j * np.pi * self._lag * r, r, lorentz * r, gauss * r], axis=1)
        g, diagonal = self._compute_integrals(derivatives.reshape(-1, len(self._lag)))
        size, transform = len(whitener), whitener @ self.taper
        rows = (transform @ self._inverse_offset) * g[:, None]
        rows += transform * (diagonal[:, None] / 2)
        return (rows.reshape(-1, size + 2) @ transform.T).reshape(-1, size, size)

    def _compute_autocovariances(self, lines: Floats) -> tuple[np.ndarray, Floats, Floats]:
        centre, log_variance, log_lorentz, log_gauss = lines.T[:, :, None]
        lorentz = -np.pi * np.exp(log_lorentz) * self._lag
        gauss = -2 * np.pi**2 * np.exp(log_gauss) * self._lag**2
        phase = 2j * np.pi * centre * self._lag
        return np.exp(log_variance + lorentz + gauss + phase), lorentz, gauss

    def _compute_integrals(self, autocovariances: np.ndarray) -> tuple[Floats, Floats]:
        """Return Im g and the diagonal of C."""
        integrals = autocovariances.view(float) @ self._kernel
        size = integrals.shape[-1] // 2
        return integrals[..., :size], integrals[..., size:]


#: Building a model takes longer than a fit.
_get_covariance_model = lru_cache(maxsize=64)(LineCovarianceModel)


def compute_voigt_fwhm(lorentz: float, sigma: float) -> float:
    """Return the FWHM of a Voigt profile (Olivero & Longbothum 1977)."""
    return float(0.5346 * lorentz + np.sqrt(0.2166 * lorentz**2 + 8 * np.log(2) * sigma**2))


@dataclass(frozen=True)
class LineFit:
    """The model evaluated at `parameters`: the continuum coefficients, then those of each line."""

    parameters: Floats
    log_likelihood: float
    background: Floats
    whitener: Floats

    @property
    def lines(self) -> Floats:
        return self.parameters[_CONTINUUM_TERMS:].reshape(-1, _LINE_TERMS)

    @property
    def continuum_coefficients(self) -> Floats:
        return self.parameters[:_CONTINUUM_TERMS]


class FourierLikelihood:
    """The likelihood of `amplitudes` (segment, bin), given the expected `continuum` in each bin.

    `masked_power` is additional noise in each bin, which represents lines that are not fitted.
    """

    def __init__(self, amplitudes: Complexes, continuum: Floats, masked_power: Floats):
        self._segment_count, size = amplitudes.shape
        self._model = _get_covariance_model(size)
        self.power = np.mean(np.abs(amplitudes) ** 2, axis=0)
        noise_rms = np.sqrt(continuum)
        self._noise = self._model.white_noise_correlation * np.outer(noise_rms, noise_rms)
        loading = _DIAGONAL_LOADING * continuum + _DYNAMIC_RANGE * self.power.max()
        self._fixed_covariance = np.diag(masked_power + loading)
        added_noise = np.diag(np.sqrt(self._segment_count * loading))
        self._data = np.vstack([amplitudes.real, amplitudes.imag, added_noise]).T.copy()
        self._basis = np.vander(np.linspace(-1, 1, size), _CONTINUUM_TERMS, increasing=True).T

    def maximise_likelihood(
        self, lines: Floats, coefficients: Floats | None = None, target: float = -np.inf
    ) -> LineFit:
        """Fit by Fisher scoring, from initial `lines` and continuum `coefficients`.

        The iteration stops early if ln L is not predicted to reach `target`.
        """
        initial = np.zeros(_CONTINUUM_TERMS) if coefficients is None else coefficients
        fit = self._evaluate_model(np.concatenate([initial, lines.ravel()]))
        for _ in range(_MAX_STEPS):
            score, information = self._compute_score_and_information(fit)
            step = lapack.dgesv(information, score)[2]
            predicted_gain = step @ score / 2
            upper_bound = fit.log_likelihood + _REMAINING_GAIN_FACTOR * (1 + predicted_gain)
            if predicted_gain < _TOLERANCE or upper_bound < target:
                break
            improved = self._backtrack_step(fit, step, score / information.diagonal())
            gain, fit = improved.log_likelihood - fit.log_likelihood, improved
            if gain < _TOLERANCE / 2:
                break
        return fit

    def compute_centroids(self, fit: LineFit) -> Floats:
        """Return each line's mean frequency in the data.

        The likelihood of a smoothly modulated line can peak to either side of its mean frequency.
        The fitted centre is therefore shifted to the centroid of the power that the fit assigns to
        the line, with the weight (1 − γ/FWHM)².
        """
        solved = fit.whitener.T @ fit.whitener @ self._data
        bins = np.arange(len(solved))
        centres = fit.lines[:, CENTRE].copy()
        for i, line in enumerate(fit.lines):
            covariance = self._model.compute_covariance(line[None])
            observed, expected = np.sum((covariance @ solved) ** 2, axis=1), covariance.diagonal()
            shift = np.average(bins, weights=observed) - np.average(bins, weights=expected)
            lorentz, sigma = np.exp(line[LOG_LORENTZ]), np.exp(line[LOG_GAUSS] / 2)
            centres[i] += shift * (1 - lorentz / compute_voigt_fwhm(lorentz, sigma)) ** 2
        return centres

    def compute_centre_errors(self, fit: LineFit) -> Floats:
        """Return the standard error of each line's frequency, from the Fisher information."""
        variances = np.linalg.inv(self._compute_score_and_information(fit)[1]).diagonal()
        return np.sqrt(variances[_CONTINUUM_TERMS + CENTRE :: _LINE_TERMS])

    def compute_realised_variances(self, fit: LineFit) -> Floats:
        """Return the posterior expectation of each line's mean square in the data."""
        untapered = np.array([self._model.compute_untapered_covariance(x[None]) for x in fit.lines])
        gains = fit.whitener @ self._model.taper @ untapered
        observed = np.sum(((fit.whitener @ self._data).T @ gains) ** 2, axis=(1, 2))
        residual = np.exp(fit.lines[:, LOG_VARIANCE]) - np.sum(gains**2, axis=(1, 2))
        return residual + observed / self._segment_count

    def predict_power_without_line(self, fit: LineFit, line_index: int) -> Floats:
        others = self._model.compute_covariance(np.delete(fit.lines, line_index, axis=0))
        return (others + fit.background + self._fixed_covariance).diagonal()

    def _backtrack_step(self, fit: LineFit, step: Floats, diagonal_step: Floats) -> LineFit:
        """Return the first better fit along `step` or `diagonal_step`, or else `fit`."""
        for trial_step in (step, step / 3, diagonal_step / 2, diagonal_step / 10):
            trial = self._evaluate_model(fit.parameters + _limit_step(trial_step))
            if trial.log_likelihood > fit.log_likelihood:
                return trial
        return fit

    def _evaluate_model(self, parameters: Floats) -> LineFit:
        coefficients = parameters[:_CONTINUUM_TERMS]
        scale = np.exp(coefficients @ self._basis / 2)
        background = self._noise * scale * scale[:, None]
        lines = parameters[_CONTINUUM_TERMS:].reshape(-1, _LINE_TERMS)
        covariance = self._model.compute_covariance(lines) + background + self._fixed_covariance
        cholesky, is_singular = lapack.dpotrf(covariance, lower=True)
        if is_singular:
            return LineFit(parameters, -np.inf, background, np.zeros_like(cholesky))
        whitener = lapack.dtrtri(cholesky, lower=True)[0]
        whitened = (whitener @ self._data).ravel()
        z_scores = coefficients / _CONTINUUM_PRIOR
        log_det = 2 * np.log(cholesky.diagonal()).sum()
        value = -self._segment_count * log_det - whitened @ whitened - z_scores @ z_scores / 2
        return LineFit(parameters, float(value), background, whitener)

    def _compute_score_and_information(self, fit: LineFit) -> tuple[Floats, Floats]:
        """Return the gradient of ln L and the Fisher information, n tr(C⁻¹C_i C⁻¹C_j)."""
        whitener, size = fit.whitener, len(fit.whitener)
        continuum_halves = (whitener * self._basis[:, None, :] / 2) @ (fit.background @ whitener.T)
        line_halves = self._model.compute_half_derivatives(fit.lines, whitener)
        halves = np.concatenate([continuum_halves, line_halves])
        derivatives = (halves + halves.transpose(0, 2, 1)).reshape(-1, size**2)
        whitened = whitener @ self._data
        score = derivatives @ (whitened @ whitened.T - self._segment_count * np.eye(size)).ravel()
        score[:_CONTINUUM_TERMS] -= fit.continuum_coefficients / _CONTINUUM_PRIOR**2
        damping = np.full(len(score), _DAMPING)
        damping[:_CONTINUUM_TERMS] = _CONTINUUM_PRIOR**-2
        return score, self._segment_count * (derivatives @ derivatives.T) + np.diag(damping)


def _limit_step(step: Floats) -> Floats:
    """Convert a scoring step into a bounded change of the parameters.

    C is nearly linear in a variance or width, not in its logarithm, so a step δ multiplies such a
    parameter by 1 + δ. That reaches a width of zero in a few steps.
    """
    change = np.log(np.minimum(np.maximum(1 + step, 1 / _MAX_STEP_FACTOR), _MAX_STEP_FACTOR))
    shape_step = step[1:_CONTINUUM_TERMS]
    change[1:_CONTINUUM_TERMS] = shape_step / max(1, np.abs(shape_step).max())
    centres = slice(_CONTINUUM_TERMS + CENTRE, None, _LINE_TERMS)
    change[centres] = np.minimum(np.maximum(step[centres], -_MAX_CENTRE_SHIFT), _MAX_CENTRE_SHIFT)
    return change
