"""The frequency–luminosity table in LaTeX, for publication."""

import math
import re
from collections import defaultdict
from dataclasses import replace
from string import ascii_lowercase
from typing import Any

import pandas as pd

from spreadlayer.sweep.analysis.convergence.criteria import TOO_FEW_RESOLUTIONS, Tolerances
from spreadlayer.sweep.analysis.relation import EXPONENT_COLUMNS, RESULT_COLUMN
from spreadlayer.sweep.analysis.rows import Record, to_records
from spreadlayer.sweep.campaign.axes import LUMINOSITY_PREFIX
from spreadlayer.sweep.catalogue.declaration import PARAMETER_COLUMNS, Column, Table
from spreadlayer.sweep.catalogue.lightcurve_models import describe_model
from spreadlayer.sweep.catalogue.loading import ResultTables
from spreadlayer.sweep.io.amounts import format_percent
from spreadlayer.sweep.presentation import formatting, messages, model_description
from spreadlayer.sweep.presentation.tables import latex
from spreadlayer.sweep.presentation.tables.findings import CampaignFindings
from spreadlayer.sweep.presentation.tables.formatted_table import (
    FormattedColumn,
    FormattedTable,
    build_formatted_table,
    format_label_column,
)
from spreadlayer.sweep.presentation.tables.latex_escape import (
    escape_latex,
    typeset_number,
    typeset_text,
)
from spreadlayer.sweep.presentation.tables.latex_floats import (
    PAGE_DIGITS,
    LatexRowGroup,
    render_floats,
)

#: The displayed `mode_name` of a higher harmonic.
HARMONIC_LABEL = "harmonic"
#: A peak below either rms, absolute or relative to its run's strongest, is only in the data files.
_MIN_RMS, _MIN_RELATIVE_RMS = 1e-3, 0.1
#: These are equal for all peaks of a run, and are printed only in its first row.
_PER_RUN_COLUMNS = (
    "rate_as_typed",
    "rate",
    "resolution",
    "luminosity_erg_s",
    "flux_erg_s_cm2",
    "star_share",
)
#: Dropped in this order until the table fits the page.
_OPTIONAL_COLUMNS = ("star_share", "quality", "flux_erg_s_cm2", "extrapolated_quality")
_NOTES = {
    "resolution": r"$N_\theta$ is the number of latitudes of the finest trusted grid.",
    "replicas": "$n$ counts the independent runs pooled there.",
    "luminosity_erg_s": "$L$ is the isotropic luminosity that the observer infers.",
    "star_share": r"$L_\star/L$ is the fraction of the input power that the star supplies.",
    "mode_name": "$m$ is the azimuthal order of the mode.",
}


def render_qpo_table(
    table: Table, frame: pd.DataFrame, findings: CampaignFindings, results: ResultTables
) -> str:
    """Return a block for each family: a row for each rate and mode, then its fits and verdicts."""
    rows, runs = _select_printed_rows(frame), results.runs
    full_table, footnotes = build_formatted_table(
        _declare_printed_columns(table), rows, [*findings.labels, "resolution"]
    ).extract_footnotes(max_length=math.inf)
    family = [field for field in full_table.fields if field.name in findings.labels]
    listed_runs = runs[runs["run_id"].isin(frame["run_id"])] if len(frame) else runs
    shared = [
        format_label_column(name, to_records(listed_runs.head(1)))
        for name in model_description.find_shared_settings(listed_runs)
    ]
    grid = [field for field in full_table.find_constant_labels() if field.name == "resolution"]
    formatted = _arrange_columns(full_table.drop_fields([*family, *grid]))
    markers = next((field for field in full_table.fields if field.name == "note"), None)
    blocks, fits = [], []
    for key in dict.fromkeys(row["family"] for row in formatted.rows):
        indices = [i for i, row in enumerate(formatted.rows) if row["family"] == key]
        labels = {formatted.rows[i]["mode"]: formatted.rows[i]["mode_name"] for i in indices}
        family_fits = [
            fit
            for (fit_family, mode), fit in findings.fits.items()
            if fit_family == key and mode in labels and (fit["main"] or fit["exponent"] is not None)
        ]
        remarks = [_render_fit_remark(fit, labels[fit["mode"]], findings) for fit in family_fits]
        heading = f"Family {key}: {latex.render_settings(family, indices[0])}" if family else ""
        cells = [_render_row(formatted, i, markers) for i in indices]
        blocks.append(LatexRowGroup(heading, cells, remarks))
        fits += family_fits
    notes = []
    if len(frame):
        weak_count = int(frame["detected"].sum() - rows["detected"].sum())
        notes = _describe_symbols([*family, *shared]) + _describe_rate_units(frame)
        notes += _describe_columns(formatted, Tolerances.from_runs(runs))
        notes += _describe_omissions(formatted, fits, findings.omitted_peak_count + weak_count)
    star_name = results.settings.get("analysis", {}).get("star_name")
    caption = _render_caption(formatted, listed_runs, shared + grid, star_name)
    layout = latex.build_layout(table.name, caption, formatted.fields, blocks, notes, footnotes)
    return render_floats([layout])


def _select_printed_rows(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop the weak peaks of minor modes. A run that has no others gets an upper limit."""
    strongest = frame.groupby("run_id")["rms"].transform("max")
    min_rms = (_MIN_RELATIVE_RMS * strongest).clip(lower=_MIN_RMS)
    is_weak = (frame["rms"] < min_rms) & ~frame["main"].fillna(False)
    is_blank = is_weak.groupby(frame["run_id"]).transform("all") & ~frame["run_id"].duplicated()
    peak_columns = frame.filter(regex="^(extrapolated|mode|harmonic|peak|rms|quality|limiter)")
    rows = frame.assign(**{name: frame[name].mask(is_blank) for name in peak_columns.columns})
    rows = rows.assign(
        rms_limit=rows["rms_limit"].mask(is_blank, _MIN_RMS), detected=rows["detected"] & ~is_blank
    )[is_blank | ~is_weak]
    replicas = [
        f"{x['detection_count']}/" * (x["detected"] and x["detection_count"] < x["replica_count"])
        + str(x["replica_count"])
        for x in to_records(rows)
    ]
    is_explained = rows["steady"] & (rows["detected"] | rows["rms_limit"].notna())
    return rows.assign(
        rate=rows["mdot"],
        rate_as_typed=rows["rate_as_typed"].mask(
            all(map(formatting.is_number, rows["rate_as_typed"])) & rows["mdot"].notna()
        ),
        replicas=replicas if (rows["replica_count"] > 1).any() else None,
        mode_name=pd.Series(_label_modes(to_records(rows)), rows.index, object),
        note=rows["note"].mask(is_explained),
        limiter=rows["limiter"].where(rows["detected"]),
    ).drop(columns=["harmonic", "mdot"])


def _label_modes(rows: list[Record]) -> list[str | None]:
    """Label a mode by its m, with a letter if its family lists several modes of that m."""
    branches = defaultdict(set)
    for row in rows:
        if row["harmonic"] == 1:
            branches[row["family"], row["azimuthal_m"]].add(row["mode"])

    def label_mode(row: Record) -> str | None:
        if row["harmonic"] != 1:
            return row["harmonic"] and HARMONIC_LABEL
        modes = sorted(branches[row["family"], row["azimuthal_m"]])
        letter = ascii_lowercase[modes.index(row["mode"]) % 26] if len(modes) > 1 else ""
        order = row["azimuthal_m"]
        return f"mixed {letter}".strip() if order is None else f"{order}{letter}"

    return list(map(label_mode, rows))


def _declare_printed_columns(table: Table) -> Table:
    """L and F are printed without their errors, which are below the last digit or near it."""
    columns = dict(table.columns)
    changes: dict[str, dict[str, Any]] = {
        "rate_as_typed": {"tex": "Point"},
        "luminosity_erg_s": {"error": ""},
        "flux_erg_s_cm2": {"error": ""},
        "star_share": {"tex": r"$L_\star/L$"},
        "mode_name": {"tex": "$m$"},
    }
    columns |= {name: columns[name]._replace(**fields) for name, fields in changes.items()}
    columns["replicas"] = Column("str", heading="n", tex="$n$")
    rate = PARAMETER_COLUMNS["mdot"]._replace(digits=3)
    leading = {"rate_as_typed": columns["rate_as_typed"], "rate": rate}
    return replace(table, columns=leading | columns, shown=None)


def _arrange_columns(formatted: FormattedTable) -> FormattedTable:
    """Move the resolution to the values of the finest grid, and fit the table to the page."""
    fields = {x.name: x for x in formatted.fields if x.name not in ("observer_deg", "note")}
    if grid := fields.pop("resolution", None):
        fields[grid.name] = grid
    for name in _OPTIONAL_COLUMNS:
        is_only_quality = name == "quality" and "extrapolated_quality" not in fields
        if latex.estimate_width(list(fields.values())) > PAGE_DIGITS and not is_only_quality:
            fields.pop(name, None)
    return replace(formatted, fields=list(fields.values()))


def _render_row(formatted: FormattedTable, index: int, notes: FormattedColumn | None) -> list[str]:
    cells = latex.render_row(formatted, index)
    if index > 0 and formatted.rows[index - 1]["run_id"] == formatted.rows[index]["run_id"]:
        pairs = zip(formatted.fields, cells, strict=True)
        return ["" if field.name in _PER_RUN_COLUMNS else cell for field, cell in pairs]
    if notes and notes.cells[index]:
        cells[0] += f"$^{{{notes.cells[index]}}}$"
    return [cell or "--" for cell in cells]


def _render_fit_remark(fit: Record, label: str, findings: CampaignFindings) -> str:
    """Only the main mode has a verdict. The next step is for the author, so it is a comment."""
    sentences = [typeset_text(f"{'mode' if fit['azimuthal_m'] is None else 'm ='} {label}:")]
    if fit["extrapolated_exponent"] is not None:
        interval = typeset_number(formatting.format_interval(*(fit[x] for x in EXPONENT_COLUMNS)))
        sentences.append(rf"$a_\infty =$~{interval} over {fit['extrapolated_rates']} rates.")
    if fit["exponent"] is None:
        sentences.append("no fit.")
    elif fit["main"] or fit["extrapolated_exponent"] is None:
        a = formatting.format_with_error(fit["exponent"], fit["exponent_err"], r"\pm")
        b = formatting.format_with_error(fit["mdot_exponent"], fit["mdot_exponent_err"], r"\pm")
        f = formatting.format_with_error(fit["pivot_hz"], fit["pivot_err_hz"], r"\pm")
        pivot = typeset_number(formatting.format_significant(fit["pivot_erg_s"], 3))
        thin = " thin" * (fit["fitted_rates"] < fit["rates"])
        sentences.append(
            rf"On the finest grids, $a = {a}$ and $b = {b}$ over {fit['fitted_rates']}{thin} "
            rf"layers, with $f = {f}$~Hz at $L$~=~{pivot}~erg\,s$^{{-1}}$."
        )
    if not fit["main"]:
        return " ".join(sentences)
    verdict, next_step = findings.format_verdict_and_next_step(fit)
    if fit["verdict"] != TOO_FEW_RESOLUTIONS or not fit["rates"]:
        sentences.append(typeset_text(verdict))
    return " ".join(sentences) + (f"% {escape_latex(next_step)}\n" if next_step else "")


def _render_caption(
    formatted: FormattedTable, runs: pd.DataFrame, shared: list[FormattedColumn], name: str | None
) -> str:
    subject = typeset_text(model_description.describe_star(runs) or "a neutron star")
    text = "Oscillation frequency against luminosity of the steady spreading layer on "
    text += f"{escape_latex(name)}, modelled as {subject}" if name else subject
    first = next((row for row in formatted.rows if row["luminosity_erg_s"]), None)
    sentences = []
    if first:
        text += typeset_text(f", seen at {first['observer_deg']:g}° from the spin axis")
        if flux := first["flux_erg_s_cm2"]:
            factor = first["luminosity_erg_s"] / flux
            distance = formatting.format_distance(factor)
            sentence = f"The flux F is that at {distance}."
            if all(field.name != "flux_erg_s_cm2" for field in formatted.fields):
                scale = formatting.format_significant(1e37 / factor, 3)
                sentence = f"At {distance}, 1e37 erg s⁻¹ is a flux of {scale} erg s⁻¹ cm⁻²."
            sentences.append(typeset_text(sentence))
        sentences.append(typeset_text(describe_model(first["lightcurve"], first["band"])))
    if shared:
        sentences += [f"All runs have {latex.render_settings(shared, 0)}."]
    sentences += map(typeset_text, model_description.describe_shared_settings(runs))
    if not first:
        sentences.append("No accreting run has become steady.")
    return " ".join([f"{text}.", *sentences])


def _describe_symbols(parameters: list[FormattedColumn]) -> list[str]:
    """Explain each symbol by the first clause of its parameter's description."""
    meanings = {
        column.tex: column.meaning.split(";")[0].replace(f"{column.heading} of", "coefficient of")
        for column in (field.column for field in parameters)
        if column.tex
    }
    return [f"{symbol} is the {typeset_text(meaning)}." for symbol, meaning in meanings.items()]


def _describe_columns(formatted: FormattedTable, tolerances: Tolerances) -> list[str]:
    names = ["resolution", *(field.name for field in formatted.fields)]
    notes = [text for name, text in _NOTES.items() if name in names]
    if any(re.search(r"[\d ][a-z]$", row["mode_name"] or "") for row in formatted.rows):
        notes.append("Letters distinguish the listed branches of one $m$ within a family.")
    if any("/" in (row["replicas"] or "") for row in formatted.rows):
        notes.append("$n$ = 3/4 means that three of four runs show the peak.")
    if "peak_hz" not in names:
        return notes
    notes.append("$Q$ is the frequency $f$ over the peak's full width at half maximum.")
    frequency, rms = (escape_latex(format_percent(x, 3)) for x in tolerances)
    if "extrapolated_hz" in names:
        notes.append(
            r"The subscript $\infty$ marks the limit of infinite resolution, with its 95\% "
            "interval; there is none with fewer than three grids. "
            f"It has converged if that is within {frequency} for $f$, or {rms} for the rms. "
            r"Other values are from the finest grid, and their 68\% errors omit its bias."
        )
    else:
        notes.append(
            r"Errors are 68\% sampling errors, and omit the bias of the grid. "
            "No value has an interval for infinite resolution, which requires a peak on three "
            f"grids, so convergence to the tolerance of {frequency} is not shown."
        )
    if any(cell.startswith(">") for field in formatted.fields for cell in field.cells):
        notes.append("A poorly constrained width gives a lower limit on $Q$.")
    return notes


def _describe_omissions(
    formatted: FormattedTable, fits: list[Record], omitted_count: int
) -> list[str]:
    """Each reason is given once, however many rows or fits it applies to."""
    notes = []
    if any(fit["exponent"] is not None for fit in fits):
        notes.append(r"The fits are $f \propto L^a$ and $f \propto \dot M^b$.")
    if any(fit[RESULT_COLUMN].exponent_reason for fit in fits):
        notes.append(
            r"An exponent without $a_\infty$ has no interval; that requires limits at three rates."
        )
    if reasons := messages.format_reasons(fit[RESULT_COLUMN].fit_reason for fit in fits):
        notes.append(latex.typeset_sentence(reasons))
    if any(row["rms_limit"] for row in formatted.rows):
        notes.append("A layer without a listed peak has an upper limit on the fractional rms.")
    if omitted_count:
        notes.append(
            f"Weak peaks and harmonics ({omitted_count} in all) are only in the data files."
        )
    return [*notes, *latex.render_flag_legend(formatted)]


def _describe_rate_units(frame: pd.DataFrame) -> list[str]:
    """Explain the units of the rates as the user typed them in the campaign file."""
    eddington_rates = set()
    for typed, rate in zip(frame["rate_as_typed"], frame["mdot"], strict=True):
        if match := re.fullmatch(r"([-+.e\d]+)\s*edd\w*", typed, re.I):
            eddington_rates.add(formatting.format_cell(rate / float(match[1]), 3))
    notes = []
    if eddington_rates:
        value = (
            f", {eddington_rates.pop()} M☉ yr⁻¹" if len(eddington_rates) == 1 else " of each star"
        )
        notes.append(f"As a rate, 1 Edd is the Eddington accretion rate{value}.")
    if frame["rate_as_typed"].str.startswith(LUMINOSITY_PREFIX).any():
        notes.append("A point that is named by L has the rate chosen for that luminosity.")
    return list(map(typeset_text, notes))
