"""`mdot: auto`: rates between a star's onset of instability and the limit of a thin layer."""

import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from spreadlayer.core.parameters import Parameters
from spreadlayer.core.parameters.models import MODEL_DEFAULTS
from spreadlayer.core.parameters.parsing.fields import format_compact
from spreadlayer.core.parameters.parsing.keys import InvalidValueError
from spreadlayer.core.storage.filesystem.io_retry import StorageError
from spreadlayer.sweep.campaign.limits import MAX_AUTOMATIC_STARS
from spreadlayer.sweep.campaign.model import get_id_hash
from spreadlayer.sweep.io import cache

RATE_COUNT = 5
#: Holds the cached stability results, relative to a campaign's output directory.
CACHE_DIRECTORY = "stability"
#: Keys that do not identify a star.
_OMITTED_KEYS = ("mdot", "duration", "turn_on")


@dataclass(frozen=True)
class AutomaticRate:
    """One of the rates of `mdot: auto`, with `number` from 1 to `RATE_COUNT`."""

    number: int


AUTOMATIC_RATES = tuple(AutomaticRate(number) for number in range(1, RATE_COUNT + 1))


class AutomaticRateSelector:
    """Analyses each distinct star once, and caches its range in `output_directory`."""

    def __init__(self, output_directory: Path, notes: list[str]):
        self._directory, self._notes = output_directory / CACHE_DIRECTORY, notes
        self._ranges: dict[Parameters, tuple[float, float] | str] = {}

    def select_rate(self, rate: AutomaticRate, parameters: Parameters) -> float:
        """Return the rate in solMass/yr for the star of `parameters`, to 3 significant digits.

        The rates divide the range evenly. The onset is omitted, since waves grow too slowly there.
        """
        from spreadlayer.core.stability.steady_state import extract_star_parameters  # loads SciPy

        star = extract_star_parameters(parameters)
        if star.inclination % 180:
            note = "mdot: auto takes the rates of a tilted disc from the untilted one"
            self._notes += [note] * (note not in self._notes)
            star = star.model_copy(update={"inclination": 180.0 * (star.inclination > 90)})
        if star not in self._ranges:
            if len(self._ranges) >= MAX_AUTOMATIC_STARS:
                raise InvalidValueError(
                    f"auto analyses at most {MAX_AUTOMATIC_STARS} distinct stars; give the rates"
                )
            self._ranges[star] = self._load_or_find_range(star)
        if isinstance(result := self._ranges[star], str):
            raise InvalidValueError(f"auto: {result}")
        onset, limit = result
        return float(f"{onset + (limit - onset) * rate.number / RATE_COUNT:.3g}")

    def _load_or_find_range(self, star: Parameters) -> tuple[float, float] | str:
        """Return (onset, limit) in solMass/yr, or the reason why there is no such range."""
        from spreadlayer.core.stability.rate_range import find_unstable_thin_range
        from spreadlayer.core.stability.steady_state import NoSteadyLayerError

        path = self._directory / f"range-{get_id_hash(star.run_id)}.json"
        key = cache.compute_input_digest(cache.Scope.SOLVER, star.run_id)
        label = _format_star(star)
        if (result := cache.load_cached(path, key)) is None:
            if star.depletion_time is not None:
                print(f"mdot: auto: analysing the stability for {label}", file=sys.stderr)
            try:
                result = find_unstable_thin_range(star)
            except NoSteadyLayerError as error:
                return f"for {label}, {error}"
            with suppress(StorageError):  # the output directory may not be writable
                cache.store_cached(path, key, result)
        onset, limit, cause = result
        self._notes.append(
            f"mdot: auto: for {label}, the layer is unstable from {onset:.2g} to {limit:.2g} "
            f"solMass/yr, above which {cause}"
        )
        return onset, limit


def _format_star(star: Parameters) -> str:
    """Return `sigma0`, and the other numbers that differ from those of `model: steady`."""
    defaults = dict(Parameters()) | dict(MODEL_DEFAULTS["steady"]) | {"sigma0": None}
    return ", ".join(
        f"{name} = {format_compact(value, 4)}"
        for name, value in star
        if isinstance(value, float) and value != defaults[name] and name not in _OMITTED_KEYS
    )
