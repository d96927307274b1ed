"""The accretion rates at which a star's steady layer is both unstable and thin."""

import math

from spreadlayer.core.parameters import Parameters
from spreadlayer.core.parameters.power import compute_eddington_rate
from spreadlayer.core.quantities import MAX_THICKNESS
from spreadlayer.core.stability.analysis import analyse_stability, find_onset
from spreadlayer.core.stability.steady_state import NoSteadyLayerError, solve_steady_layer

#: Relative half-width of the brackets of both ends.
_TOLERANCE = 0.03
#: The search range of the thin limit and its start, as fractions of the Eddington rate.
_MIN_FRACTION, _START_FRACTION, _MAX_FRACTION = 1e-3, 0.8, 13.0
#: Fractions of the thin limit at which an unstable layer is sought.
_TRIAL_FRACTIONS = (1.0, 0.7, 0.5, 0.25, 0.1)


def find_unstable_thin_range(star: Parameters) -> tuple[float, float, str]:
    """Return the onset and the highest unstable, thin rate in solMass/yr, and what limits that.

    `star.mdot` is ignored. Raise `NoSteadyLayerError` if no rate is both unstable and thin.
    """
    limit, failure = _find_thin_limit(star)
    cause, onset = failure or f"H/R exceeds {MAX_THICKNESS:g}", None
    for top in (fraction * limit for fraction in _TRIAL_FRACTIONS):
        if analyse_stability(star.replace(mdot=top), until_unstable=True).verdict == "unstable":
            onset = find_onset(star.replace(mdot=top), None, top, _TOLERANCE).unstable
            break
    if onset is None or top < (1 + 2 * _TOLERANCE) * onset:
        raise NoSteadyLayerError(
            f"no rate is both unstable and thin: no range of unstable layers was found below "
            f"mdot = {limit:.2g} solMass/yr, above which {cause}; change sigma0 or "
            "drag_coefficient, or give the rates"
        )
    return onset, top, cause if top == limit else "no instability was found"


def _find_thin_limit(star: Parameters) -> tuple[float, str | None]:
    """Bisect for the highest rate with a thin steady layer. Return it and any failure above it.

    The rates tried lie on a fixed lattice, so that rounding errors do not change the result.
    """
    eddington_rate = compute_eddington_rate(star.radius, star.opacity)
    thin, thick, failure = 0.0, math.inf, None
    rate = _START_FRACTION * eddington_rate
    while thick > (1 + _TOLERANCE) ** 2 * thin and rate <= _MAX_FRACTION * eddington_rate:
        try:
            if solve_steady_layer(star.replace(mdot=rate)).thickness <= MAX_THICKNESS:
                thin = rate
            else:
                thick, failure = rate, None
        except NoSteadyLayerError as error:
            thick, failure = rate, f"the steady solver fails ({error})"
            if star.depletion_time is None or rate < _MIN_FRACTION * eddington_rate:
                raise
        if thick < _MIN_FRACTION * eddington_rate and not thin:
            raise NoSteadyLayerError(
                f"no rate is both unstable and thin: H/R exceeds {MAX_THICKNESS:g} even at "
                f"mdot = {rate:.2g} solMass/yr; lower background_cs2"
            )
        rate = 2 * thin if math.isinf(thick) else math.sqrt(thin * thick) or thick / 4
    return thin, failure
