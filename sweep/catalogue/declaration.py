"""The declaration of a result table: its name, its columns and the function that builds it.

The files, loaders, Snakemake outputs, terminal output, LaTeX and report are derived from it.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from spreadlayer.core.parameters import Parameters, get_parameter_unit

if TYPE_CHECKING:
    from spreadlayer.core.storage.run_file.reader import Run


class Column(NamedTuple):
    """One column. `Table.make` fills it, unless it has `measure` or `derive`.

    NAME_min and NAME_max are displayed as one range, and NAME_limit as an upper limit on NAME.
    """

    #: A pandas dtype, and a unit in astropy's syntax.
    dtype: str = "float64"
    unit: str = ""
    #: Only columns with a heading are displayed. `tex` replaces it in LaTeX.
    heading: str = ""
    tex: str = ""
    #: Significant digits for display, unless `error` names the column of the standard error.
    digits: int = 3
    error: str = ""
    #: Whether a fraction is displayed as a percentage.
    percent: bool = False
    meaning: str = ""
    #: Computes a cell of a gathered table from the open run and the row's slice of samples.
    measure: Callable[[Run, slice], Any] | None = None
    #: Computes the whole column from the table's other columns.
    derive: Callable[[pd.DataFrame], Any] | None = None
    #: The columns with the lower and upper end of this column's 95% interval.
    interval: tuple[str, ...] = ()
    #: Whether this is the inverse of a measurement, so that a large error leaves a lower limit.
    is_inverse: bool = False


TEXT, COUNT, FLAG = Column("str"), Column("Int64"), Column("bool")
SECONDS, HERTZ, POWER = Column(unit="s"), Column(unit="Hz"), Column(unit="erg/s")

_DTYPES: dict[Any, str] = {float: "float64", float | None: "float64", int: "int64", bool: "bool"}
#: The heading of a parameter, in plain text and in LaTeX. The default is its name, with spaces.
_SYMBOLS = {
    "mdot": ("Ṁ", r"$\dot M$"),
    "sigma0": ("Σ₀", r"$\Sigma_0$"),
    "inclination": ("disc inclination", "$i$"),
    "resolution": ("latitudes", r"$N_\theta$"),
    "mass": ("M", "$M$"),
    "radius": ("R", "$R$"),
    "spin_period": ("spin period", "$P$"),
    "opacity": ("κ", r"$\kappa$"),
    "drag_coefficient": ("α", r"$\alpha$"),
    "depletion_time": ("depletion time", r"$t_\mathrm{depl}$"),
    "friction_time": ("friction time", r"$t_\mathrm{fric}$"),
    "turn_on": ("turn-on time", r"$t_\mathrm{on}$"),
    "polytropic_gamma": ("γ", r"$\gamma$"),
}

#: The columns that identify a row's run. Any table may contain them in addition to its own.
LABEL_COLUMNS = {
    "run_id": TEXT,
    "name": Column("str", heading="run", tex="Run"),
    "model": Column("str", meaning="the campaign's set of defaults: steady or paper"),
}
PARAMETER_COLUMNS = {
    name: Column(
        _DTYPES.get(field.annotation, "str"),
        get_parameter_unit(name),
        *_SYMBOLS.get(name, (name.replace("_", " "), "")),
        digits=6,
        meaning=field.description or "",
    )
    for name, field in Parameters.model_fields.items()
}


@dataclass(frozen=True, eq=False)
class Table:
    """A result table. `make` takes the `CampaignMeasurements`, or if derived the `ResultTables`."""

    name: str
    title: str
    columns: Mapping[str, Column]
    make: Callable[[Any], pd.DataFrame]
    #: In the order of preference for reading.
    suffixes: tuple[str, ...] = (".csv", ".ecsv", ".tex")
    #: In plain text.
    caption: str = ""
    #: Selects and sorts the rows for display. The caption should state the selection.
    shown: Callable[[pd.DataFrame], pd.DataFrame] | None = None
    #: Renders LaTeX from the rows and the `ResultTables`, instead of the default renderer.
    tex: Callable[[pd.DataFrame, Any], str] | None = None
    #: Whether the ECSV file must convert to the journals' machine-readable format.
    is_for_journal: bool = False

    @property
    def files(self) -> tuple[str, ...]:
        return tuple(self.name + suffix for suffix in self.suffixes)

    @property
    def data_files(self) -> tuple[str, ...]:
        """The names of the machine-readable files."""
        return tuple(name for name in self.files if not name.endswith(".tex"))

    @property
    def all_columns(self) -> dict[str, Column]:
        return {**LABEL_COLUMNS, **PARAMETER_COLUMNS, **self.columns}

    @property
    def units(self) -> dict[str, str]:
        return {name: column.unit for name, column in self.all_columns.items() if column.unit}

    def build_frame(
        self, rows: Iterable[Mapping[str, Any]], leading: Iterable[str] = ()
    ) -> pd.DataFrame:
        """Return `rows` as a typed frame with the `leading` columns, then the declared ones."""
        names = list(dict.fromkeys([*leading, *self.columns]))
        return apply_dtypes(pd.DataFrame(transpose_rows(rows, names)), self.all_columns)

    def build_from_source(self, source: Any) -> pd.DataFrame:
        """Return `make(source)` with the derived columns added."""
        frame = self.make(source)
        for name, column in self.columns.items():
            if column.derive is not None:
                frame = frame.assign(**{name: column.derive(frame)}).astype({name: column.dtype})
        return frame


def apply_dtypes(frame: pd.DataFrame, columns: Mapping[str, Column]) -> pd.DataFrame:
    """Cast the declared `columns` of `frame`, to nullable dtypes where values are missing."""
    dtypes = {name: columns[name].dtype for name in frame.columns if name in columns}
    nullable = {"bool": "boolean", "int64": "Int64"}
    incomplete = [name for name in dtypes if dtypes[name] in nullable and frame[name].isna().any()]
    return frame.astype(dtypes | {name: nullable[dtypes[name]] for name in incomplete})


def transpose_rows(rows: Iterable[Mapping[str, Any]], names: Iterable[str]) -> dict[str, list[Any]]:
    """Return the columns `names` of `rows`, with None for an absent cell."""
    rows = list(rows)
    return {name: [row.get(name) for row in rows] for name in names}


def measure_cells(columns: Mapping[str, Column], run: Run, samples: slice) -> dict[str, Any]:
    """Return the cells of the `columns` that have a `measure` function."""
    return {name: c.measure(run, samples) for name, c in columns.items() if c.measure is not None}
