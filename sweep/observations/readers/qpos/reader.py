"""Read an observer's QPO table, with notes on assumptions and excluded data."""

import re
from dataclasses import dataclass
from functools import cache
from itertools import compress, islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.parameters import Parameters
from spreadlayer.core.parameters.power import compute_eddington_luminosity
from spreadlayer.sweep.io.delimited import TextTable, cells, parse_table
from spreadlayer.sweep.io.delimited.lines import TextRow
from spreadlayer.sweep.io.textfile import read_text
from spreadlayer.sweep.observations.readers.qpos.formats import convert_to_csv
from spreadlayer.sweep.observations.readers.qpos.headings import (
    FLUX,
    FREQUENCY,
    LOWER,
    LUMINOSITY,
    RMS,
    UPPER,
    ColumnHeading,
    QuantityColumns,
    group_quantity_columns,
    parse_heading,
)
from spreadlayer.sweep.observations.readers.qpos.measurements import (
    UnitConverter,
    ValuesWithErrors,
    format_line_numbers,
    parse_measurements,
)

MAX_ROWS, MAX_COLUMNS, MAX_BYTES = 10_000, 200, 10_000_000

_TWINS = {"lower": LOWER, "l": LOWER, "upper": UPPER, "u": UPPER}
_SUMMARY = re.compile(r"(grand )?(total|sum|mean|average|median)s?:?", re.I)
_LOGARITHM = re.compile(r"(?:log|lg|ln)[_ ]*(?:10)?[_ (]*(?:[FfL]|nu|ν)", re.I)
_SPACED_ERROR = re.compile(r"(?<=\d) (±|\+/-) (?=[\d.])")


@dataclass(frozen=True)
class QpoSeries:
    """One QPO. Its `name` is frequency, lower or upper. `rms` is a fraction."""

    name: str
    brightness: ValuesWithErrors
    frequency: ValuesWithErrors
    rms: ValuesWithErrors


@dataclass(frozen=True)
class ObservedQpoTable:
    """An observer's table. Its brightness is a flux in erg/(s cm²) or a luminosity in erg/s."""

    source: str
    #: Headings of the value and error columns that were read.
    columns: str
    series: list[QpoSeries]
    is_flux: bool
    #: The energy band in the brightness heading, such as "2-10 keV", or else "bolometric".
    band: str
    notes: list[str]


def read_qpo_table(path: Path | str, output_directory: Path | None = None) -> ObservedQpoTable:
    """Read a table of one QPO's frequency, or of twins', against flux or luminosity.

    The runs in a campaign's `output_directory` define the unit Edd.
    """
    table, headings = _parse_table_and_headings(Path(path))
    source, notes = table.source, table.notes
    rows = _read_rows(table)
    label_column, twins = _find_twin_labels(rows)
    headings = [heading for heading in headings if heading.column != label_column]
    brightness_key, quantities = _select_quantities(headings, source)
    converter = UnitConverter(
        source, cache(lambda: _load_eddington_luminosity(output_directory, source, notes))
    )
    values = {
        key: parse_measurements(table, rows, key[0], quantity, converter)
        for key, quantity in quantities.items()
    }
    brightness, missing = values[brightness_key], np.full((3, len(rows)), np.nan)
    series, is_used = [], np.zeros(len(rows), bool)
    for branch in sorted(branch for kind, branch in quantities if kind == FREQUENCY):
        frequency = values[FREQUENCY, branch]
        rms = values.get((RMS, branch), ValuesWithErrors(missing[0], missing[1:]))
        is_complete = np.isfinite(brightness.value + frequency.value)
        for name, mask in (twins if twins and not branch else {branch: is_complete}).items():
            if (mask := mask & is_complete).any():
                parts = (part.select_rows(mask) for part in (brightness, frequency, rms))
                series.append(QpoSeries(name or FREQUENCY, *parts))
                is_used |= mask
    if not series:
        raise SpreadlayerError(
            f"{source}: no row has both a {brightness_key[0]} and a frequency; fill in the table"
        )
    if not is_used.all():
        lines = format_line_numbers(list(compress(rows, ~is_used)))
        notes.append(
            f"excluded because the {brightness_key[0]} or the frequency is missing: {lines}"
        )
    heading_groups = [[item.value, *item.errors.values()] for item in quantities.values()]
    used_headings = {heading for group in heading_groups for heading in group}
    if unused := [x.text[:30] for x in headings if x.text and x not in used_headings]:
        notes.append(f"columns not used: {', '.join(unused)}")
    columns = "; ".join(" +/- ".join(heading.text for heading in group) for group in heading_groups)
    energies = quantities[brightness_key].value.band_kev
    band = "{:g}-{:g} keV".format(*energies) if energies else "bolometric"
    return ObservedQpoTable(source, columns, series, brightness_key[0] == FLUX, band, notes)


def _load_eddington_luminosity(directory: Path | None, source: str, notes: list[str]) -> float:
    """Return the L_Edd in erg/s that all runs in `directory` share."""
    from spreadlayer.sweep.catalogue.loading import load_runs  # slow to import

    stars: list[list[float]] = []
    if directory is not None:
        stars = load_runs(directory)[["mass", "opacity"]].to_numpy(float).tolist()
    luminosities = {
        compute_eddington_luminosity(Parameters.model_construct(mass=mass, opacity=opacity))
        for mass, opacity in stars
    }
    if len(luminosities) != 1:
        raise SpreadlayerError(
            f"{source}: the unit Edd needs a campaign whose runs have one mass and one opacity; "
            "give the luminosity in erg/s"
        )
    (luminosity,) = luminosities
    notes.append(f"1 Edd is {luminosity:.3g} erg/s, for the campaign's mass and opacity")
    return luminosity


def _read_rows(table: TextTable) -> list[TextRow]:
    rows = list(islice(table.iter_rows(), MAX_ROWS + 1))
    if len(rows) > MAX_ROWS:
        raise SpreadlayerError(f"{table.source}: more than {MAX_ROWS:,} rows; average them in bins")
    for row in rows:
        if word := next(filter(_SUMMARY.fullmatch, row.cells), None):
            raise SpreadlayerError(
                f"{table.source}: line {row.line} ({word}) is a summary row; delete it or start "
                "it with #"
            )
    return rows


def _find_twin_labels(rows: list[TextRow]) -> tuple[int | None, dict[str, NDArray[np.bool_]]]:
    """Return the column that labels rows as lower or upper, and a row mask for each label."""
    for column, texts in enumerate(zip(*(row.cells for row in rows), strict=True)):
        labels = np.array([_TWINS.get(text.lower(), "") for text in texts])
        if (labels != "").any() and all(map(cells.is_missing, np.array(texts)[labels == ""])):
            return column, {name: labels == name for name in (LOWER, UPPER, "")}
    return None, {}


def _select_quantities(
    headings: list[ColumnHeading], source: str
) -> tuple[tuple[str, str], dict[tuple[str, str], QuantityColumns]]:
    """Return the brightness key and the quantities to use. Luminosity has priority over flux."""
    quantities = group_quantity_columns(headings, source)
    brightness_key = next(
        (key for key in ((LUMINOSITY, ""), (FLUX, "")) if key in quantities), None
    )
    branches = [branch for kind, branch in quantities if kind == FREQUENCY]
    if brightness_key is None or not branches:
        missing_kind = "frequency" if brightness_key else "flux or luminosity"
        if logarithms := [heading.text for heading in headings if _LOGARITHM.match(heading.text)]:
            raise SpreadlayerError(
                f"{source}: no column of {missing_kind}, and column {logarithms[0]} holds "
                "logarithms; convert them and their errors to linear values"
            )
        heading_list = ", ".join(heading.text[:30] for heading in headings[:12] if heading.text)
        suffix = f" among {heading_list}" if heading_list else ""
        raise SpreadlayerError(
            f"{source}: no column of {missing_kind}{suffix}; name the columns as in "
            "flux_erg_s_cm2, flux_err, freq_hz, freq_err"
        )
    if len(branches) == 1 and (RMS, "") in quantities:
        quantities[RMS, branches[0]] = quantities[RMS, ""]
    keys = [brightness_key, *((kind, branch) for branch in branches for kind in (FREQUENCY, RMS))]
    return brightness_key, {key: quantities[key] for key in keys if key in quantities}


def _parse_table_and_headings(path: Path) -> tuple[TextTable, list[ColumnHeading]]:
    """Locate the header by the numeric rows below it, or else by its names."""
    text = convert_to_csv(read_text(path, max_bytes=MAX_BYTES), str(path))
    text = _SPACED_ERROR.sub(r"\1", text)  # one cell, even if spaces separate the columns
    results: list[tuple[TextTable, list[ColumnHeading]] | SpreadlayerError] = []
    for by_names in (False, True):
        names = _find_heading_candidates(text) if by_names else []
        try:
            table = parse_table(text, str(path), [], expect=names)
        except SpreadlayerError as error:
            results.append(error)
            continue
        if table.width > MAX_COLUMNS:
            raise SpreadlayerError(
                f"{path}: more than {MAX_COLUMNS} columns; delete the unused ones"
            )
        named = enumerate(zip(table.names, table.units, strict=False))
        headings = [parse_heading(column, name[:200], unit[:200]) for column, (name, unit) in named]
        if sum(heading.is_recognised for heading in headings) >= 2:
            return table, headings
        results.append((table, headings))
    best = next((result for result in results if isinstance(result, tuple)), results[0])
    if isinstance(best, SpreadlayerError):
        raise best
    return best


def _find_heading_candidates(text: str) -> list[str]:
    """Return the recognised headings in the first 5,000 characters."""
    tokens = re.split(r"[,;\t|\n]|  ", text[:5000])[:200]
    parts = [cells.split_unit(token.strip('" ')) for token in tokens]
    return [name for name, unit in parts if parse_heading(0, name, unit).is_recognised] or ["flux"]
