"""stability.csv: the fastest-growing linear mode of each star, order and symmetry."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import pandas as pd

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.parameters import Parameters
from spreadlayer.core.storage.filesystem.access import path_exists
from spreadlayer.sweep.analysis.rows import Record, find_varied_parameters
from spreadlayer.sweep.campaign.model import get_id_hash
from spreadlayer.sweep.catalogue.declaration import COUNT, FLAG, HERTZ, TEXT, Column, Table
from spreadlayer.sweep.catalogue.loading import ResultSource, load_table, resolve_result_path

if TYPE_CHECKING:
    from spreadlayer.sweep.analysis.stability.scan import StarStabilityResult  # loads SciPy

#: The parameters that are columns even if they do not vary.
_ALWAYS_LISTED = ("mdot", "mass", "radius", "spin_period", "equations")
_GROWTH_COLUMN, _RATE_COLUMN = Column(unit="1/s"), Column(unit="solMass/yr")


def _build_stability_table(stars: Sequence[StarStabilityResult]) -> pd.DataFrame:
    first = stars[0].parameters
    names = [
        name
        for name in Parameters.model_fields
        if name in _ALWAYS_LISTED
        or any(getattr(s.parameters, name) != getattr(first, name) for s in stars)
    ]
    return TABLE.build_frame((row for star in stars for row in _generate_star_rows(star)), names)


def _generate_star_rows(star: StarStabilityResult) -> Iterator[Record]:
    record, onset = star.record, star.onset
    notes = list(record["notes"])
    if onset and onset["note"] and onset["note"] not in notes:
        notes.append(f"no onset: {onset['note']}")
    shared = dict(star.parameters) | record | star.onset_cells
    shared |= {"star_id": get_id_hash(star.parameters.run_id), "rate_as_typed": star.rate_as_typed}
    for mode in star.listed_modes:
        mode_notes = [] if mode.get("converged", True) else ["the errors are above the tolerance"]
        note = "; ".join(notes + mode_notes) or None
        yield shared | mode | {"azimuthal_m": mode.get("m"), "note": note}


def _build_pattern_speed_column(name: str) -> Column:
    def compute_pattern_speed(frame: pd.DataFrame) -> pd.Series:
        m = frame["azimuthal_m"].astype(float)
        return frame[name] / m.where(m > 0)

    return HERTZ._replace(derive=compute_pattern_speed)


def select_fastest_modes(frame: pd.DataFrame) -> pd.DataFrame:
    """Return each star's row with the highest growth rate."""
    ranked = frame.sort_values("growth_per_s", ascending=False, kind="stable")
    return ranked.drop_duplicates("star_id").sort_index()


def find_family_parameters(frame: pd.DataFrame) -> list[str]:
    return [name for name in find_varied_parameters(frame) if name != "mdot"]


def _select_display_rows(frame: pd.DataFrame) -> pd.DataFrame:
    """Blank the mode columns of stable stars, whose least damped mode is not informative."""
    rows = select_fastest_modes(frame).copy()
    mode_columns = ["azimuthal_m", "symmetry", "growth_per_s", "frequency_hz", "pattern_hz"]
    rows.loc[rows["verdict"] != "unstable", mode_columns] = None
    return rows


TABLE = Table(
    "stability",
    "Stability of the steady layer",
    {
        "rate_as_typed": TEXT,
        "star_id": TEXT._replace(meaning="the same for all rows of one star"),
        "verdict": Column("str", heading="verdict", meaning="stable, unstable or failed"),
        "azimuthal_m": COUNT._replace(heading="m", tex="$m$", meaning="the azimuthal order"),
        "symmetry": Column("str", heading="symmetry", meaning="of Σ about the equator"),
        "growth_per_s": _GROWTH_COLUMN._replace(
            heading="growth", error="growth_err_per_s", meaning="of the mode's amplitude"
        ),
        "growth_err_per_s": _GROWTH_COLUMN,
        "frequency_hz": HERTZ._replace(
            heading="f", tex="$f$", digits=4, meaning="in the inertial frame"
        ),
        "frequency_err_hz": HERTZ,
        "pattern_hz": _build_pattern_speed_column("frequency_hz")._replace(
            heading="f/m", tex="$f/m$", meaning="the pattern speed"
        ),
        "pattern_err_hz": _build_pattern_speed_column("frequency_err_hz"),
        "unstable": FLAG._replace(meaning="whether the growth rate exceeds its error"),
        "equator_hz": HERTZ._replace(
            heading="equator", meaning="the rotation frequency of the equator"
        ),
        "total_luminosity_erg_s": Column(
            unit="erg/s", heading="L", tex="$L$", meaning="the total luminosity of the steady layer"
        ),
        "thickness": Column(meaning="the largest H/R of the steady layer"),
        "onset_mdot": _RATE_COLUMN._replace(
            heading="onset",
            error="onset_mdot_err",
            meaning="the accretion rate at which the star's family becomes unstable",
        ),
        "onset_mdot_err": _RATE_COLUMN,
        "onset_m": COUNT._replace(meaning="the lowest order that grows just above the onset"),
        "onset_pattern_hz": HERTZ._replace(meaning="the pattern speed of that order"),
        "note": Column("str", heading="note"),
    },
    _build_stability_table,
    caption="Each row gives the fastest-growing mode of one star. Modes are linear perturbations "
    "of the steady, axisymmetric layer, and their frequencies are not those of a light curve.",
    shown=_select_display_rows,
)


def load_stability(directory: ResultSource) -> pd.DataFrame:
    """Return the table that `spreadlayer stability` wrote into a campaign's output directory.

    There is one row for each star, order `azimuthal_m` and `symmetry`. A star that is stable, or
    whose analysis failed, has one row. `growth_per_s` is the growth rate of the amplitude,
    `frequency_hz` is in the inertial frame, and `pattern_hz` is that over m. `mdot` and
    `onset_mdot` are in solMass/yr. Raises `SpreadlayerError` if there is no such table.

    >>> from spreadlayer.sweep import load_campaign
    >>> from spreadlayer.sweep.presentation.tables.stability_summary import write_stability
    >>> _ = write_stability(load_campaign("campaign.yaml"))  # as the command does
    >>> waves = load_stability("results/demo")
    >>> growing = waves.query("growth_per_s > 0")[["mdot", "azimuthal_m", "pattern_hz"]]
    """
    directory = resolve_result_path(directory)
    if not path_exists(directory / TABLE.files[0]):
        raise SpreadlayerError(
            f"{directory}: {TABLE.files[0]} not found; pass a campaign's output directory, "
            "and run `spreadlayer stability` on the campaign first"
        )
    return load_table(TABLE, directory)
