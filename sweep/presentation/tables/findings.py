"""A campaign's main modes in its primary view, their rows, and the statement of the result."""

import math
from collections import Counter, defaultdict
from functools import cached_property
from typing import NamedTuple

import pandas as pd

from spreadlayer.sweep.analysis import main_modes
from spreadlayer.sweep.analysis.convergence import criteria
from spreadlayer.sweep.analysis.convergence.steady import FREQUENCY, QUALITY, RMS, get_error
from spreadlayer.sweep.analysis.relation import (
    EXPONENT_COLUMNS,
    RESULT_COLUMN,
    RateResult,
    get_rate_result,
)
from spreadlayer.sweep.analysis.replicas import merge_repeats, select_finest_runs
from spreadlayer.sweep.analysis.rows import Record, to_records
from spreadlayer.sweep.catalogue.declaration import PARAMETER_COLUMNS
from spreadlayer.sweep.io.amounts import format_count, format_percent
from spreadlayer.sweep.presentation import formatting, messages
from spreadlayer.sweep.presentation.formatting import format_cell, format_range, is_number

#: A longer list of rates is abbreviated to its range.
_MAX_LISTED_RATES = 6
#: The columns of a peak's limit and its 95% interval, by its column of steady.csv.
LIMIT_COLUMNS = {
    FREQUENCY.column: ("extrapolated_hz", "extrapolated_low_hz", "extrapolated_high_hz"),
    **{
        x: tuple(f"extrapolated_{x}{end}" for end in ("", "_low", "_high"))
        for x in (RMS.column, QUALITY.column)
    },
}


class ResultStatement(NamedTuple):
    """The best mode, its verdict, and the counts of verdicts across families."""

    finding: str
    verdict: str = ""
    others: str = ""


class CampaignFindings:
    """The main result for the summary, the report and qpo_table, in the primary view.

    `relation` must have `RESULT_COLUMN`. Without `runs`, rates are in solMass/yr and not as typed.
    """

    def __init__(
        self, relation: pd.DataFrame, steady: pd.DataFrame, runs: pd.DataFrame | None = None
    ):
        self.relation, self.steady = relation, steady
        self.view = main_modes.choose_primary_view(steady)
        self.modes = main_modes.select_primary_modes(relation, steady, self.view)
        self.labels = main_modes.find_family_labels(steady[steady["mdot"] > 0])
        typed = [] if runs is None else to_records(runs[["run_id", "mdot", "rate_as_typed"]])
        self._rates_as_typed = {row["run_id"]: (row["mdot"], row["rate_as_typed"]) for row in typed}

    @cached_property
    def fits(self) -> dict[tuple[int, int], Record]:
        """Every mode's row of relation.csv, by family and mode."""
        rows = main_modes.select_primary_modes(
            self.relation, self.steady, self.view, max_modes=None
        )
        return {(row["family"], row["mode"]): row for row in to_records(rows)}

    @cached_property
    def _finest_rows(self) -> pd.DataFrame:
        rows = select_finest_runs(merge_repeats(self.steady[self.steady["mdot"] > 0]))
        return main_modes.filter_by_view(rows, self.view) if self.view else rows

    @cached_property
    def points(self) -> pd.DataFrame:
        """The rows of steady.csv with the main modes and the strongest peak of each rate.

        A rate without a peak keeps one row. Added are `rate_as_typed`, `quality_err`
        and `LIMIT_COLUMNS`.
        """
        rows = self._finest_rows
        main = pd.MultiIndex.from_frame(self.modes[["family", "mode"]])
        is_main_mode = pd.MultiIndex.from_frame(rows[["family", "mode"]]).isin(main)
        is_strongest = rows["rms"] == rows.groupby("run_id")["rms"].transform("max")
        rows = rows[
            (is_main_mode & (rows["harmonic"].fillna(0) == 1)) | is_strongest | ~rows["detected"]
        ]
        rows = rows.sort_values(["family", "mdot", "azimuthal_m", "mode"], kind="stable")
        records = to_records(rows)
        names = [name for columns in LIMIT_COLUMNS.values() for name in columns]
        cells = pd.DataFrame(
            map(self._build_limit_cells, records), rows.index, [*names, "quality_err"], float
        )
        rates = pd.array(list(map(self._format_rate, records)), "str")
        notes = pd.array(list(map(messages.format_pooled_note, records)), "str")
        return rows.assign(rate_as_typed=rates, note=notes, **dict(cells))

    def get_rate_result(self, row: Record) -> RateResult:
        """Return the result for a row of `points`. It is empty unless that is a trusted mode."""
        fit = self.fits.get((row["family"], row["mode"])) if row["harmonic"] == 1 else None
        return get_rate_result(fit, row["mdot"]) if fit else RateResult()

    def _build_limit_cells(self, row: Record) -> Record:
        cells = {"quality_err": get_error(row, QUALITY.column)} if row["quality"] else {}
        for column, sequence in self.get_rate_result(row).sequences.items():
            if limit := sequence.limit:
                values = limit.value, limit.low, limit.high
                cells |= zip(LIMIT_COLUMNS[column], values, strict=True)
        return cells

    @property
    def omitted_peak_count(self) -> int:
        """The number of weaker peaks and harmonics in the primary view that `points` omits."""
        return len(self._finest_rows) - len(self.points)

    def _format_rate(self, run: Record) -> str:
        """Return the typed text, unless a step or flicker gives the steady span another rate."""
        typed_rate, text = self._rates_as_typed.get(run["run_id"], (0.0, ""))
        # The mean rate of a span is rounded to 6 significant digits.
        if text and math.isclose(typed_rate, run["mdot"], rel_tol=1e-5):
            return text
        return format_cell(run["mdot"], 3)

    @cached_property
    def _rate_labels(self) -> dict[int, dict[float, str]]:
        labels: dict[int, dict[float, str]] = defaultdict(dict)
        for run in to_records(self.steady[["family", "run_id", "mdot"]].drop_duplicates()):
            labels[run["family"]][run["mdot"]] = self._format_rate(run)
        return labels

    def _format_rates(self, family: int, rates: list[float]) -> str:
        """Give the unit once if no rate of the family was typed with a unit."""
        labels = self._rate_labels[family]
        has_common_unit = all(map(is_number, labels.values()))
        if has_common_unit:
            texts = [format_cell(rate, 3) for rate in rates]
        else:
            texts = [f"{x} M☉/yr" if is_number(x) else x for x in map(labels.__getitem__, rates)]
        if len(texts) > _MAX_LISTED_RATES:
            texts = [f"{len(texts)} rates from {texts[0]} to {texts[-1]}"]
        return formatting.join_with_and(texts) + (" M☉/yr" if has_common_unit else "")

    def format_verdict_and_next_step(self, row: Record) -> tuple[str, str]:
        result = row[RESULT_COLUMN]

        def format_rates(rates: list[float]) -> str:
            kind = "trusted rates" if row["untrusted_rates"] else "rates"
            if len(rates) == len(result.rates) > 2:
                return f"all {len(rates)} {kind}"
            return self._format_rates(row["family"], rates)

        verdict = messages.format_verdict_sentences(result, format_rates)
        return verdict, messages.format_next_step_sentence(result, format_rates)

    def format_verdict(self, row: Record) -> str:
        return " ".join(filter(None, self.format_verdict_and_next_step(row)))

    def format_family(self, row: Record) -> str:
        """Return the parameters that distinguish a row's family, or "" if there is one family."""
        texts = {name: formatting.format_parameter_cell(row, name, 4) for name in self.labels}
        return ", ".join(
            f"{PARAMETER_COLUMNS[name].heading} = {text or 'none'} "
            f"{formatting.format_unit(PARAMETER_COLUMNS[name].unit) if text else ''}".strip()
            for name, text in texts.items()
        )

    @cached_property
    def best_mode(self) -> Record | None:
        def rank_mode(row: Record) -> tuple[int, ...]:
            has_fit, has_limit = (row[x] is not None for x in ("exponent", "extrapolated_exponent"))
            return has_fit, row["main"], has_limit, row["tested_rates"], row["rates"]

        return max(to_records(self.modes), key=rank_mode, default=None)

    def build_statement(self) -> ResultStatement:
        """At least one accreting run must be steady."""
        if (row := self.best_mode) is None:
            limits = self.points["rms_limit"].dropna()
            bound = f" above an rms of {format_cell(100 * limits.max(), 2)}%" if len(limits) else ""
            return ResultStatement(f"No peak was detected in the steady layers{bound}.")
        family = self.format_family(row)
        rates = format_count(row["rates"] or row["untrusted_rates"], "rate")
        luminosities = format_range(
            row["luminosity_min_erg_s"], row["luminosity_max_erg_s"], " to ", digits=2
        )
        finding = (
            f"{f'For {family}, the' if family else 'The'} {row['mode_name']} mode lies at "
            f"{self._format_frequencies(row)} for L = {luminosities} erg/s, "
            f"seen from {formatting.format_observer(row)} at {rates}. {self._format_exponent(row)}"
        )
        warnings = {
            "limiter": "Some of its peaks may be artefacts of a numerical limiter.",
            "too_thick": "Some of its layers are too thick for the equations, and are not fitted.",
        }
        verdict = [self.format_verdict(row), *(text for x, text in warnings.items() if row[x])]
        return ResultStatement(finding, " ".join(verdict), self._summarise_family_verdicts())

    @staticmethod
    def _format_frequencies(row: Record) -> str:
        """Quote the limits if every rate has one."""
        sequences = (x.sequences.get(FREQUENCY.column) for x in row[RESULT_COLUMN].rates.values())
        limits = [x.limit for x in sequences if x and x.limit]
        if not limits or len(limits) < row["rates"]:
            frequencies = format_range(row["peak_min_hz"], row["peak_max_hz"], "–")
            return f"{frequencies} Hz on the finest grids"
        values = [limit.value for limit in limits]
        widths = messages.format_half_widths([limit.half_width for limit in limits])
        frequencies = format_range(min(values), max(values), "–")
        return f"{frequencies} Hz at infinite resolution (95% intervals of ±{widths})"

    @staticmethod
    def _format_exponent(row: Record) -> str:
        result = row[RESULT_COLUMN]
        if result.fit_reason:
            return f"There is no fit: {messages.format_reason(result.fit_reason)}."
        if result.exponent_reason:
            return (
                f"On the finest grids, f ∝ Lᵃ has a = {row['exponent']:.2f}. The exponent has no "
                f"interval: {messages.format_reason(result.exponent_reason)}."
            )
        value, low, high = formatting.round_interval(*(row[name] for name in EXPONENT_COLUMNS))
        return (
            f"At infinite resolution, f ∝ Lᵃ has a = {value} over {row['extrapolated_rates']} "
            f"rates, with a 95% interval from {low} to {high}."
        )

    def _summarise_family_verdicts(self) -> str:
        family_count = self.points["family"].nunique()
        if family_count < 2:
            return ""
        verdicts = Counter(row["verdict"] for row in self.fits.values() if row["main"])
        tolerance = format_percent(self.relation["tolerance"].max(), 3)
        counts = {
            f"has converged to {tolerance} where it was tested in": verdicts[criteria.CONVERGED],
            "has not converged in": verdicts[criteria.NOT_CONVERGED],
            "was not tested in": verdicts[criteria.TOO_FEW_RESOLUTIONS],
            "is missing in": family_count - verdicts.total(),
        }
        *parts, last = (f"{text} {count}" for text, count in counts.items() if count)
        summary = f"{', '.join(parts)}, and {last}" if parts else last
        return f"Of {family_count} families, the main mode {summary}."
