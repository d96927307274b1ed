"""Linear stability of a star's steady layer, and the accretion rate of the onset of instability."""

import math
from dataclasses import dataclass
from typing import Literal

from numpy.linalg import LinAlgError

from spreadlayer.core.parameters import Parameters
from spreadlayer.core.parameters.power import compute_eddington_rate
from spreadlayer.core.quantities import MAX_THICKNESS
from spreadlayer.core.stability.search import MIN_SEARCH_ORDER, LinearMode, ModeSearch
from spreadlayer.core.stability.steady_state import (
    NoSteadyLayerError,
    extract_star_parameters,
    solve_steady_layer,
)
from spreadlayer.core.stability.zonal_layer import ZonalLayer

StabilityVerdict = Literal["stable", "unstable", "failed"]

#: Relative half-width of the final bracket of the onset.
ONSET_TOLERANCE = 0.01
#: Search range of the onset, as fractions of the Eddington rate.
ONSET_RANGE = (1e-4, 10.0)


@dataclass(frozen=True)
class StabilityResult:
    """If `verdict` is "failed", `notes` give the cause and `layer` may be None."""

    verdict: StabilityVerdict
    layer: ZonalLayer | None = None
    #: The fastest-growing mode of each m and symmetry, in ascending m.
    modes: tuple[LinearMode, ...] = ()
    #: Warnings that limit the validity of the result.
    notes: tuple[str, ...] = ()

    @property
    def fastest_mode(self) -> LinearMode | None:
        """The mode with the largest growth rate, which may be negative."""
        return max(self.modes, key=lambda mode: mode.growth_per_s, default=None)


def analyse_stability(parameters: Parameters, *, until_unstable: bool = False) -> StabilityResult:
    """Solve for the steady layer and its modes. Takes seconds; failures give the verdict "failed".

    With `until_unstable` the search stops at the first unstable mode, which determines the verdict.
    Parameters that apply only to a simulation, such as `resolution`, are ignored.

    >>> result = analyse_stability(Parameters())
    >>> print(result.verdict, *result.notes)
    failed no steady state exists without a mass sink; set depletion_time
    """
    try:
        return _analyse_modes(solve_steady_layer(parameters), until_unstable)
    except NoSteadyLayerError as error:
        return StabilityResult("failed", notes=(f"{error}",))
    except LinAlgError as error:
        return StabilityResult("failed", notes=(f"the eigenvalue search failed: {error}",))


def _analyse_modes(layer: ZonalLayer, until_unstable: bool) -> StabilityResult:
    search, modes, notes = ModeSearch(layer), [], _collect_warnings(layer)
    for mode in search.iter_modes():
        modes.append(mode)
        if until_unstable and mode.unstable:
            return StabilityResult("unstable", layer, tuple(modes), tuple(notes))

    verdict: StabilityVerdict = "unstable" if any(mode.unstable for mode in modes) else "stable"
    if verdict == "unstable" and not search.growth_ended:
        notes.append(
            f"modes are still unstable at m = {search.last_order}, the limit of the search"
        )
    elif verdict == "stable" and (search.last_order < MIN_SEARCH_ORDER or not modes):
        verdict = "failed"
        notes.append(f"modes above m = {search.last_order} are not resolved by the finest grid")
    elif verdict == "stable" and any(not m.converged and m.growth_per_s > 0 for m in modes):
        verdict = "failed"
        notes.append("a mode has a positive growth rate that is smaller than its error")
    if search.unresolved_orders:
        verdict = "unstable" if verdict == "unstable" else "failed"
        count = len(search.unresolved_orders)
        orders = "order" if count == 1 else "orders"
        notes.append(f"spurious grid modes mask the physical modes of {count} {orders}")
    return StabilityResult(verdict, layer, tuple(modes), tuple(notes))


def _collect_warnings(layer: ZonalLayer) -> list[str]:
    notes = []
    if layer.thickness > MAX_THICKNESS:
        notes.append(f"H/R reaches {layer.thickness:.2g}, beyond the thin-layer approximation")
    if layer.is_unbound:
        notes.append("part of the layer rotates too fast to be bound to the star")
    return notes


@dataclass(frozen=True)
class OnsetBracket:
    """Accretion rates in solMass/yr of a stable and an unstable layer; None if not found."""

    stable: float | None
    unstable: float | None
    #: The first unstable mode found at the rate `unstable`.
    mode: LinearMode | None = None
    #: Why the bracket is incomplete or wider than `ONSET_TOLERANCE`; otherwise empty.
    note: str = ""


def find_onset(
    parameters: Parameters,
    stable: float | None = None,
    unstable: float | None = None,
    tolerance: float = ONSET_TOLERANCE,
) -> OnsetBracket:
    """Bracket the onset of instability by bisection in ln mdot, from the known rates.

    Without `stable` and `unstable`, the search starts at `parameters.mdot`. If there are several
    onsets, it finds one between the two rates.
    """
    star = extract_star_parameters(parameters)
    eddington_mdot = compute_eddington_rate(star.radius, star.opacity)
    min_rate, max_rate = (fraction * eddington_mdot for fraction in ONSET_RANGE)
    mode, failed_rate = None, math.inf
    while not (stable and unstable and unstable / stable <= (1 + tolerance) ** 2):
        if stable and unstable:
            rate = math.sqrt(stable * unstable)
        elif unstable:
            rate = unstable / 2
        elif stable:
            rate = min(2 * stable, math.sqrt(stable * failed_rate))
        else:
            rate = min(max(star.mdot, 100 * min_rate), max_rate, failed_rate / 4)
        if not min_rate <= rate <= max_rate:
            note = f"unstable down to {unstable:.2g}" if unstable else f"stable up to {stable:.2g}"
            return OnsetBracket(stable, unstable, mode, f"{note} solMass/yr")
        result = analyse_stability(star.model_copy(update={"mdot": rate}), until_unstable=True)
        if result.verdict == "stable":
            stable = rate
        elif result.verdict == "unstable":
            unstable, mode = rate, result.modes[-1]
        elif unstable or rate < (1.2 * stable if stable else 30 * min_rate):
            return OnsetBracket(stable, unstable, mode, result.notes[-1])
        else:
            failed_rate = rate
    if mode is None:
        mode = analyse_stability(
            star.model_copy(update={"mdot": unstable}), until_unstable=True
        ).fastest_mode
    return OnsetBracket(stable, unstable, mode)
