"""docs/campaigns.md matches the code."""

from pathlib import Path

import pytest

from spreadlayer.core.parameters import Parameters
from spreadlayer.core.parameters.models import MODEL_DEFAULTS
from spreadlayer.core.parameters.parsing.fields import format_compact, get_field_specs
from spreadlayer.sweep.campaign import limits
from spreadlayer.sweep.campaign.analysis import AnalysisSettings
from spreadlayer.sweep.campaign.draft import SECTIONS

MANUAL = (Path(__file__).parents[3] / "docs" / "campaigns.md").read_text(encoding="utf-8")


def get_table_rows(heading):
    section = MANUAL.split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return [line for line in section.splitlines() if line.startswith("| `")]


def iter_expected_rows(model):
    for name, field in get_field_specs(model).items():
        info = model.model_fields[name]
        default = (
            format_compact(info.default, 5)
            if isinstance(info.default, float)
            else str(info.default)
        )
        allowed = f"{field.allowed_values_text} {field.unit}".strip()
        allowed += ", or none" if field.optional and info.default is not None else ""
        yield f"| `{name}` | {default.lower()} | {allowed} | {info.description} |"


@pytest.mark.parametrize(
    ("heading", "model"), [("Parameters", Parameters), ("Analysis", AnalysisSettings)]
)
def test_parameter_tables_match_the_fields(heading, model):
    expected = list(iter_expected_rows(model))
    assert get_table_rows(heading) == expected, "\n".join(["Write:", *expected])


def test_every_key_is_documented():
    assert sorted(row.split("`")[1] for row in get_table_rows("Keys")) == sorted(
        [*SECTIONS, "model", "user"]
    )


def test_model_table_matches_the_defaults():
    rows = [
        row.replace("`", "").replace("²", "2").split("|")[1:4] for row in get_table_rows("Model")
    ]
    for column, model in enumerate(("steady", "paper"), start=1):
        values = {row[0].strip(): row[column].strip() for row in rows}
        assert values.keys() == MODEL_DEFAULTS[model].keys()
        assert Parameters(**values) == Parameters(model=model)


def test_documented_limits_match_the_constants():
    stated = MANUAL.split("\n## Limits\n")[1].split("\n## ")[0].replace("\n", " ")
    for count in (limits.MAX_RUNS, limits.MAX_VALUES, limits.MAX_RATE_ROWS, limits.MAX_OBSERVERS):
        assert f" {count:,} " in stated
    for size in (limits.MAX_FILE_BYTES, limits.MAX_TABLE_BYTES):
        assert f" {size / 1e6:g} MB " in stated
