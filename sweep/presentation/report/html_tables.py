"""The tables of the report. Their columns follow from the table declarations."""

from collections import defaultdict
from collections.abc import Collection, Container, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import pandas as pd

from spreadlayer.sweep.analysis.convergence.criteria import NOT_CONVERGED
from spreadlayer.sweep.analysis.rows import Record
from spreadlayer.sweep.catalogue.declaration import Column, Table
from spreadlayer.sweep.catalogue.lightcurve_models import describe_models
from spreadlayer.sweep.presentation.formatting import format_cell
from spreadlayer.sweep.presentation.report.page_index import (
    ERROR_STATUSES,
    PageIndex,
    is_run_untrusted,
)
from spreadlayer.sweep.presentation.tables.formatted_table import (
    FormattedColumn,
    build_formatted_table,
)

POINT_COLUMN = Column(
    "str", heading="point", meaning="one star at one accretion rate, on all its grids and seeds"
)
_POINTS_COLUMN = Column("str", heading="points", meaning="the points of the row's family")
_RUN_COLUMN = Column("str", heading="run", meaning="its name, or else the end of its id")
_FLAGS_COLUMN = Column("str", heading="flagged", meaning="the reasons for which a run is flagged")
_TRUST_COLUMN = Column(
    "str",
    heading="trust",
    meaning="whether mass, angular momentum and energy are conserved within the tolerance. A "
    "flagged result may have a numerical cause, which the table of runs names. A "
    "layer that is too thick violates the thin-layer approximation",
)
_LIMITER_COLUMN = Column("str", heading="flagged by", meaning="limiters that may cause the peak")
_FLAG_LABELS = {"limiter": "flagged", "too_thick": "too thick"}
#: Longer text is shown on a separate line below its row.
_MAX_CELL_LENGTH = 48
_LONG_TEXT_COLUMNS = ("note", "next_step", "reason", "limiter", "flags", "points")


class HtmlRow(NamedTuple):
    #: Text, or `Markup` with links.
    cells: list[str]
    #: The unformatted row.
    record: Record
    #: The exact values of rounded parameters, by column index.
    exact_values: Mapping[int, float] = {}

    @property
    def verdict(self) -> str:
        """The verdict that the filter "converged" tests, as other cells may hold others."""
        names = ("action", "verdict_at_rate", "verdict")
        verdict = next((self.record[name] for name in names if name in self.record), None)
        return NOT_CONVERGED if verdict == "stopped" else verdict or ""

    @property
    def css_classes(self) -> str:
        row = self.record
        is_untrusted = is_run_untrusted(row) if "status" in row else row.get("trusted") is False
        flags = {"untrusted": is_untrusted, "failed": row.get("status") in ERROR_STATUSES}
        flags["pooled"] = "is_pooled" in row
        return " ".join(name for name, is_set in flags.items() if is_set)


@dataclass(frozen=True)
class HtmlTable:
    table: Table
    fields: list[FormattedColumn]
    rows: list[HtmlRow]
    omitted_row_count: int = 0

    @cached_property
    def column_classes(self) -> list[str]:
        """The CSS class of each column, which controls line wrapping."""
        return list(map(_choose_column_class, self.fields))

    def truncate_rows(self, max_rows: int) -> HtmlTable:
        """Return the first rows, without the limiter column, which each run's page has."""
        stop = -1 if self.fields[-1].name == "limiter" else None
        rows = [row._replace(cells=row.cells[:stop]) for row in self.rows[:max_rows]]
        omitted_count = self.omitted_row_count + len(self.rows) - len(rows)
        return HtmlTable(self.table, self.fields[:stop], rows, omitted_count)

    def split_rows(self, key_column: str, excluded: Container[str] = ()) -> dict[str, HtmlTable]:
        """Return the rows of each run_id or point_name, without empty and `excluded` columns.

        Of the labels, only those that identify a row within its run or point remain.
        """
        labels = {"observer_deg", *(["resolution"] if key_column == "point_name" else [])}
        fields = {
            index: field
            for index, field in enumerate(self.fields)
            if field.name not in excluded and (field.name in labels or not field.is_label)
        }
        groups = defaultdict(list)
        for row in self.rows:
            groups[row.record.get(key_column)].append(row)

        def build_subtable(rows: list[HtmlRow]) -> HtmlTable:
            cells = {index: [row.cells[index] for row in rows] for index in fields}
            kept = [replace(fields[i], cells=cells[i]) for i in fields if any(cells[i])]
            rows = [HtmlRow([f.cells[n] for f in kept], row.record) for n, row in enumerate(rows)]
            return HtmlTable(self.table, kept, rows)

        return {key: build_subtable(rows) for key, rows in groups.items() if key}


def build_html_table(
    table: Table,
    frame: pd.DataFrame,
    pages: PageIndex,
    labels: Iterable[str] | None = None,
    is_per_point: bool = False,
    family_points: Mapping[int, Collection[str]] = {},
) -> HtmlTable:
    """Format the displayed rows of `frame`, with links to their points and runs.

    With `is_per_point`, a row pools several runs, so it links to none. A row without a run links
    to the `family_points` of its family.
    """
    table = replace(table, caption=f"{table.caption} {describe_models(frame)}".strip())
    formatted = build_formatted_table(table, frame, labels)
    records = formatted.rows
    fields = [field for field in formatted.fields if field.name not in ("name", "point_name")]
    run_ids = [row["run_id"] if row.get("run_id") in pages.runs else "" for row in records]
    for record, run_id in zip(records, run_ids, strict=True):
        record["point_name"] = pages.get_point_name(run_id) if run_id else record.get("point_name")
    links: dict[str, list[str]] = {}
    if any(run_ids) and not is_per_point:
        links["run_id"] = [run_id and pages.render_run_link(run_id) for run_id in run_ids]
        titles = [run_id and pages.get_run_title(run_id) for run_id in run_ids]
        fields.insert(0, FormattedColumn("run_id", _RUN_COLUMN, titles, is_label=True))
    if any(names := [row["point_name"] or "" for row in records]):
        links["point_name"] = [name and pages.render_point_link(name) for name in names]
        fields.insert(0, FormattedColumn("point_name", POINT_COLUMN, names, is_label=True))
    elif any(families := [family_points.get(row.get("family", 0), ()) for row in records]):
        lists: list[str] = list(map(pages.render_point_list, families))
        fields.append(FormattedColumn("points", _POINTS_COLUMN, lists))
    fields = _add_trust_columns(fields, records, pages)
    parameters = {index: f.name for index, f in enumerate(fields) if f.is_label and f.column.unit}
    columns = [links.get(field.name, field.cells) for field in fields]
    rows = []
    for row_index, record in enumerate(records):
        cells = [column[row_index] for column in columns]
        exact_values = {
            index: record[name]
            for index, name in parameters.items()
            if isinstance(record[name], float) and float(cells[index]) != record[name]
        }
        rows.append(HtmlRow(cells, record, exact_values))
    return HtmlTable(table, fields, rows)


def assemble_html_table(table: Table, records: list[Record]) -> HtmlTable:
    """Return the non-empty columns of `table` from `records`, whose cells are already formatted."""
    fields = [
        FormattedColumn(name, column, cells, is_label=name == "point_name")
        for name, column in table.columns.items()
        if any(cells := [record.get(name, "") for record in records])
    ]
    fields.sort(key=_is_long_text)
    rows = [HtmlRow([f.cells[n] for f in fields], record) for n, record in enumerate(records)]
    return HtmlTable(table, fields, rows)


def _add_trust_columns(
    fields: list[FormattedColumn], records: list[Record], pages: PageIndex
) -> list[FormattedColumn]:
    """Return `fields` with the rows' trust and flags, and with long text last."""
    fields = list(fields)
    flags = [pages.flags.get(row["run_id"], "") if "status" in row else "" for row in records]
    trust = [
        format_run_trust(row, bool(flag)) if "status" in row else _format_peak_trust(row)
        for row, flag in zip(records, flags, strict=True)
    ]
    if any(trust):
        after_time = (index + 1 for index, f in enumerate(fields) if f.name == "t_reached_s")
        fields.insert(next(after_time, len(fields)), FormattedColumn("trust", _TRUST_COLUMN, trust))
    if any(flags):
        fields.append(FormattedColumn("flags", _FLAGS_COLUMN, flags))
    fields.sort(key=_is_long_text)
    if any(row.get("limiter") for row in records):
        names = [", ".join((row["limiter"] or "").split()) for row in records]
        fields.append(FormattedColumn("limiter", _LIMITER_COLUMN, names))
    return fields


def format_run_trust(run: Record, is_flagged: bool) -> str:
    trust = ""
    if run.get("trusted"):
        trust = "trusted until it failed" if run["status"] == "failed" else "trusted"
    elif is_run_untrusted(run):
        trust = f"untrusted from {format_cell(run['trusted_until_s'], 4)} s"
    return ", ".join(filter(None, [trust, "flagged" * is_flagged]))


def _format_peak_trust(row: Record) -> str:
    flags = [label for name, label in _FLAG_LABELS.items() if row.get(name)]
    if row.get("trusted") is not None:
        flags.insert(0, "trusted" if row["trusted"] else "untrusted")
    return ", ".join(flags)


def _choose_column_class(field: FormattedColumn) -> str:
    if field.name == "point_name":
        return "name"
    if _is_long_text(field):
        return "long-text"
    if field.is_text:
        return "text" if field.width > 16 or field.name == "trust" else ""
    return "pair" if field.column.error or "_min" in field.name else ""


def _is_long_text(field: FormattedColumn) -> bool:
    if field.name == "replica":  # its width includes the markup of its links
        return False
    is_long = field.name in _LONG_TEXT_COLUMNS or field.width > _MAX_CELL_LENGTH
    return field.is_text and is_long and not field.is_label
