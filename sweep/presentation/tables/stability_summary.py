"""Files and terminal output of `spreadlayer stability`."""

from dataclasses import replace

import pandas as pd

from spreadlayer.sweep.analysis.stability.scan import compute_stability_input_key, scan_stability
from spreadlayer.sweep.campaign.converge import list_rate_variations
from spreadlayer.sweep.campaign.model import Campaign
from spreadlayer.sweep.catalogue import on_demand_tables
from spreadlayer.sweep.catalogue.loading import ResultTables
from spreadlayer.sweep.presentation.tables.stability import TABLE, find_family_parameters
from spreadlayer.sweep.presentation.tables.terminal import format_text_table
from spreadlayer.sweep.presentation.tables.writers import write_table_files

_MAX_ROWS = 60


def write_stability(
    campaign: Campaign, cores: int | None = None, onsets: bool = True
) -> pd.DataFrame:
    """Write stability.csv, .ecsv and .tex into the campaign's output, and return the table."""
    frame = TABLE.build_from_source(scan_stability(campaign, cores, onsets))
    write_table_files(TABLE, frame, ResultTables(campaign.output))
    on_demand_tables.record_input_digest(
        TABLE, campaign.output, compute_stability_input_key(campaign)
    )
    return frame


def format_stability_summary(frame: pd.DataFrame) -> str:
    """Return tables of each star's fastest-growing mode and each family's onset."""
    star_table = replace(TABLE, title="Fastest-growing mode of each star")
    parts = [format_text_table(star_table, frame, _MAX_ROWS, omit=["onset_mdot"])]
    labels = find_family_parameters(frame)
    with_onset = frame[frame["onset_mdot"].notna()]
    if not with_onset.empty:
        columns = {name: c for name, c in TABLE.columns.items() if name.startswith("onset_")}
        columns["onset_m"] = columns["onset_m"]._replace(heading="m")
        columns["onset_pattern_hz"] = columns["onset_pattern_hz"]._replace(heading="f/m")
        onset_table = replace(TABLE, title="Onset of instability", columns=columns, shown=None)
        rows = with_onset[[*labels, *columns]].drop_duplicates()
        parts.append(format_text_table(onset_table, rows, _MAX_ROWS, labels))
    return "\n\n".join(parts)


def collect_stability_notes(campaign: Campaign) -> list[str]:
    if any(list_rate_variations(run.parameters) for run in campaign.runs):
        return ["a time-dependent mdot is fixed at its initial value, without step or flicker"]
    return []
