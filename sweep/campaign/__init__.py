"""Parsing and validation of campaign files, and their expansion into runs.

text → `yaml_parser` → `draft` → `axes`, `run_list` and `observers` → `expand` → `Campaign`
"""

from spreadlayer.sweep.campaign.load import (
    load_campaign,
    load_campaign_from_mapping,
    load_campaign_from_snakemake,
    load_user_config,
)
from spreadlayer.sweep.campaign.model import Campaign, PlannedRun
from spreadlayer.sweep.campaign.options import (
    build_continued_parameters,
    parse_assignments,
    parse_observer,
    parse_quantity,
    read_assignments,
)

__all__ = [
    "Campaign",
    "PlannedRun",
    "build_continued_parameters",
    "load_campaign",
    "load_campaign_from_mapping",
    "load_campaign_from_snakemake",
    "load_user_config",
    "parse_assignments",
    "parse_observer",
    "parse_quantity",
    "read_assignments",
]
