"""An observer: the viewing direction, the optics and the energy band."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.parameters.parsing.fields import is_none, parse_boolean, parse_interval
from spreadlayer.core.parameters.parsing.keys import (
    InvalidValueError,
    is_list,
    normalise_key,
    suggest_key,
)
from spreadlayer.core.parameters.parsing.quantity import parse_number

MAX_ENERGY_KEV = 1e4


def _parse_band(value: Any) -> tuple[float, float] | None:
    if is_none(value) or (isinstance(value, str) and normalise_key(value) == "bolometric"):
        return None
    return parse_interval(value, "keV")


#: An observer's keys other than `colatitude`, each with the field that it sets and its parser.
SETTINGS: dict[str, tuple[str, Callable[[Any], Any]]] = {
    "relativistic": ("relativistic", parse_boolean),
    "band": ("band_kev", _parse_band),
    "disc": ("disc", parse_boolean),
}
MISSING_COLATITUDE_MESSAGE = "needs a colatitude; write 45, or {colatitude: 45, relativistic: true}"


@dataclass(frozen=True)
class Observer:
    """A distant observer at longitude 0. Instances are validated, hashable and comparable by value.

    `colatitude_deg` is measured from the spin axis. `relativistic` adds light bending, redshift,
    Doppler boosting, aberration and travel-time delays. `band_kev` is the minimum and maximum
    photon energy at the observer; None is bolometric. With `disc`, an opaque thin disc occults
    everything beyond its plane.

    The colatitude is in degrees, and the energies are in keV.

    >>> Observer(45, relativistic=True, band_kev=(2, 10)).label
    'L_45_rel_2-10keV'
    """

    colatitude_deg: float
    relativistic: bool = False
    band_kev: tuple[float, float] | None = None
    disc: bool = False

    def __post_init__(self) -> None:
        if not 0 <= self.colatitude_deg <= 180:
            raise SpreadlayerError(
                f"observer's colatitude {self.colatitude_deg:g} is out of range; "
                "use 0 to 180 degrees"
            )
        # Adding 0.0 converts -0.0 to 0.0.
        object.__setattr__(self, "colatitude_deg", float(self.colatitude_deg) + 0.0)
        if self.band_kev is not None:
            object.__setattr__(self, "band_kev", _validate_band(self.band_kev))

    @classmethod
    def from_value(cls, raw_value: Any) -> Observer:
        """Parse an observer in campaign syntax: a colatitude in degrees, or a mapping.

        >>> Observer.from_value({"colatitude": "45 deg", "band": "2-10 keV", "disc": True}).label
        'L_45_disc_2-10keV'
        """
        if isinstance(raw_value, Observer):
            return raw_value
        if isinstance(raw_value, int | float):
            return cls(raw_value)
        keys = raw_value if isinstance(raw_value, Mapping) else {"colatitude": raw_value}
        values: dict[str, Any] = {}
        for key, value in keys.items():
            try:
                values.update([_parse_setting(normalise_key(key), value)])
            except InvalidValueError as error:
                raise InvalidValueError(f"observer: {key}: {error}") from None
        if "colatitude_deg" not in values:
            raise InvalidValueError(f"observer: {MISSING_COLATITUDE_MESSAGE}")
        return cls(**values)

    @classmethod
    def from_columns(cls, observer_deg: float, lightcurve: str, band: str) -> Self:
        """Return the observer of a table's row, from the columns of these names.

        >>> Observer.from_columns(45, "relativistic+disc", "2-10 keV").label
        'L_45_rel_disc_2-10keV'
        """
        edges = re.fullmatch(r"(.*?\d)-(.*) keV", band)
        band_kev = (float(edges[1]), float(edges[2])) if edges else None
        optics, _, disc = lightcurve.partition("+")
        return cls(observer_deg, optics == "relativistic", band_kev, disc == "disc")

    @property
    def kind(self) -> str:
        """The catalogue's `lightcurve` column: "newtonian" or "relativistic", and any "+disc"."""
        return ("relativistic" if self.relativistic else "newtonian") + "+disc" * self.disc

    @property
    def band(self) -> str:
        """The catalogue's `band` column: "bolometric", or such as "2-10 keV"."""
        if self.band_kev is None:
            return "bolometric"
        return f"{_format_number(self.band_kev[0])}-{_format_number(self.band_kev[1])} keV"

    @property
    def label(self) -> str:
        """A column name: "L_45", "L_45_rel", "L_45_disc" or "L_45_rel_disc_2-10keV"."""
        parts = ["L", _format_number(self.colatitude_deg)]
        if self.relativistic:
            parts.append("rel")
        if self.disc:
            parts.append("disc")
        if self.band_kev is not None:
            parts.append(self.band.replace(" ", ""))
        return "_".join(parts)

    @property
    def needs_surface(self) -> bool:
        """Whether the light curve needs the surface record, that is `surface_degree` > 0."""
        return self.relativistic or self.disc or self.band_kev is not None


def _parse_setting(key: str, value: Any) -> tuple[str, Any]:
    if key == "colatitude":
        if is_list(value) and len(value) != 1:
            raise InvalidValueError("a light curve has one colatitude; request each one separately")
        return "colatitude_deg", parse_number(value[0] if is_list(value) else value, "deg")
    if key not in SETTINGS:
        raise InvalidValueError(f"unknown key; {suggest_key(key, ('colatitude', *SETTINGS))}")
    field, parse = SETTINGS[key]
    return field, parse(value)


def _validate_band(band: tuple[float, float]) -> tuple[float, float]:
    edges = [float(edge) + 0.0 for edge in band]
    if len(edges) == 2 and all(map(math.isfinite, edges)):
        low, high = edges
        if 0 <= low < high <= MAX_ENERGY_KEV:
            return low, high
    raise SpreadlayerError(
        f"observer's band {edges} is not an energy range; give two ascending values "
        f"from 0 to {MAX_ENERGY_KEV:g} keV, such as [2, 10]"
    )


def _format_number(value: float) -> str:
    return f"{value:.12g}"
