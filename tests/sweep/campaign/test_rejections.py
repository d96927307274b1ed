"""An invalid campaign raises one exception with the file, key and fix of every error."""

import tracemalloc
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.parameters import Parameters
from spreadlayer.sweep.campaign import limits, load_campaign_from_mapping

INVALID_CAMPAIGNS = [
    ("gird: {mdot: 1}", "gird: unknown key; did you mean grid?"),
    ("grid: {sigma: 1e8}", "grid.sigma: unknown key; did you mean sigma0?"),
    ("grid: {mdot:1e-3}", "with a space after the colon"),
    ("grid: {window: 0.1}", "grid.window: is a setting of the analysis; move it"),
    ("fixed: {parent: x}", "fixed.parent: is derived from continue_from"),
    ("fixed:\n  mdot: 1\n  mdot: 1", ":3: mdot: is given twice, first on line 2"),
    ("fixed: {mdot: 1, MDOT: 1}", "fixed.MDOT: is given twice"),
    ("grid: {mdot: 1}\nfixed: {Mdot: 1}", ":2: fixed.Mdot: is also given as grid.mdot"),
    ("grid: {mdot: 1}\nruns: [{mdot: 0}, {mdot: 1}]", "grid.mdot: is also set by the listed runs"),
    ("fixed: {mdot: [0, 1]}", "fixed.mdot: has several values; move it under grid"),
    ("grid: {mdot: []}", "grid.mdot: is an empty axis"),
    ("grid:\n  spin_period:", "grid.spin_period: is empty; give a value or write none"),
    ("grid: [mdot]", "grid: expected `key: value` lines"),
    ("mdot: .nan", "not a finite number"),
    ("duration: inf", "not a finite number"),
    ("duration: 1e999", "too large"),
    ("mdot: 1e-999", "too small"),
    ("mdot: yes", "'yes' is not a number"),
    ("duration: 1:30", "'1:30' is not a single number"),
    ("duration: 2024-01-02", "not a single number"),
    ("mdot: 0,001", "use a decimal point"),
    ("# Ṁ, Σ₀\nmdot: [0,001]", ":2: ',001' looks like a decimal comma"),
    ("mdot: -1e-3", "-0.001 solMass/yr is out of range; use 0 to 1 solMass/yr"),
    ("mdot: 3 ms", "incompatible unit 'ms'; use solMass/yr"),
    ("radius: 12 leagues", "unknown unit 'leagues'; use km"),
    ("viscosity: 2 (3)", "unknown unit '(3)'; use a dimensionless number"),
    ("output: " + "x" * 300, "is inaccessible (File name too long)"),
    ("resolution: 64.5", "use 64 or 68"),
    ("resolution: 256x128", "write 128x256"),
    ("resolution: 100000", "use 16 to 1024"),
    ("heating: maybe", "write true or false"),
    ("eos: polytrope", "did you mean polytropic?"),
    (
        "spin_period: 0.5 ms",
        ":1: spin_period: 0.0005 s is below the break-up period; use more than",
    ),
    ("fixed: {sample_interval: 1 ms}", "fixed.sample_interval: 0.001 s undersamples max_hz"),
    ("analysis: {max_hz: 20 kHz}", "sample_interval: 5e-05 s undersamples max_hz"),
    ("duration: 0.1\nanalysis: {window: 0.2}", ":2: analysis.window: 0.2 s is longer"),
    ("analysis: {min_hz: 3000}", "analysis.min_hz: use less than max_hz"),
    ("analysis: {max_hz: 50}", "analysis.max_hz: use more than min_hz = 100"),
    (f"analysis: {{max_peaks: 2, star_name: {'x' * 81}}}", "analysis.star_name: "),
    ("analysis: {max_hz: 50}", "analysis.max_hz: "),
    ("mdot: {from: 0, to: 1, count: 3, spacing: log}", "cannot include 0"),
    ("mdot: {from: 0, to: 1}", "either count or step"),
    ("mdot: {from: 0, to: 1, step: -1}", "step -1 does not advance from 0 to 1"),
    ("mdot: {from: 0, to: 1, count: 1}", "count is 1; use an integer from 2"),
    ("resolution: {from: 32, to: 64, count: 4}", "is not a multiple of 4"),
    ("observers: [0, 200]", "observers: observer's colatitude 200 is out of range"),
    ("observers: []", "observers: is empty"),
    ("observers: {relativistic: true}", "needs a colatitude"),
    ("runs: []", "runs: is empty"),
    ("runs: nowhere.csv", "runs: nowhere.csv: no such file"),
    ("runs: [{name: 3LR}, {continue_from: 3lR}]", "no run is named '3lR'; did you mean 3LR?"),
    ("runs: [{name: a}, {name: a}, {continue_from: a}]", "2 entries are named 'a'"),
    ("runs: [{name: a, continue_from: b}, {name: b, continue_from: a}]", "forms a cycle"),
    ("runs: [{name: a}, {continue_from: a}]", "runs[2].duration: the run would end at 0.5 s"),
    ("runs: [{name: a}, {duration: 1}, {continue_from: a, duration: 2}]", "only from its end"),
    ('runs: [{name: "a\\e[2J"}]', "'a\\x1b[2J' is not a name"),
    ("mdot: 0\nmdot_table: [[0, 0], [1, 1]]", ":1: mdot: conflicts with mdot_table"),
    ("mdot_table: [[0, 0], [0, 1]]", "row 2: the time 0 s does not increase"),
    ("mdot_table: [[0, 0], [1, 6e22]]", "row 2: 6e22 solMass/yr is out of range"),
    ("output: campaign.yaml/x", "output: campaign.yaml is a file"),
    ("version: 2\nnew_key: 1", "version: expected 1, got 2; update spreadlayer"),
    ("grid:\n\tmdot: 1", ":2: is indented with a tab"),
    ("grid:\n  mdot: [1, 2\nfixed: {}", "not valid YAML"),
    ("mdot: 0\n---\nmdot: 1", "starts a second document"),
    ("grid: &a {mdot: *a}", "undefined alias *a"),
    ("# nothing yet", "is not a campaign"),
]


@pytest.mark.parametrize(("text", "expected"), INVALID_CAMPAIGNS)
def test_single_error_gives_one_line(get_load_error, text, expected):
    message = get_load_error(text)
    assert message.startswith("campaign.yaml")
    assert expected in message
    assert "\n" not in message


def test_errors_of_all_stages_are_reported_together(get_load_error):
    message = get_load_error(
        "grid:\n  inclinaton: [0]\n  mdot: [1e-3, .nan, 7]\n  sigma0: []\n  mass: [1.4]\n"
        "fixed:\n  mass: 1.4\n  spin_period: 0.1 ms\n  sample_interval: 1 ms\n  duration: 0.1\n"
        "  duration: 0.1\nanalysis:\n  window: 1"
    )
    heading, *lines = message.splitlines()
    assert heading == "9 errors:"
    assert [int(line.split(":")[1]) for line in lines] == [2, 3, 3, 4, 7, 8, 9, 11, 13]


def test_error_common_to_many_runs_is_reported_once(get_load_error):
    assert "\n" not in get_load_error(
        "inclination: {from: 0, to: 90, count: 500}\nspin_period: 1e-4"
    )


def test_invalid_value_causes_no_follow_up_errors(get_load_error):
    assert "\n" not in get_load_error("mdot_step_time: soon\nmdot_step_factor: 2")
    assert "\n" not in get_load_error("duration: long\nwindow: 2")
    assert "\n" not in get_load_error("max_hz: low\nsample_interval: 1 ms")


def test_table_errors_have_line_numbers(get_load_error):
    Path("runs.csv").write_text("mdot,sigma0,inclin\n1e-3,1e8,0\nNaN,1e8,0\n1e-3,1,0\n")
    heading, *lines = get_load_error("runs: runs.csv").splitlines()
    assert heading == "3 errors:"
    assert "runs.csv: header.inclin: unknown key; did you mean inclination?" in lines[0]
    assert "runs.csv:3: mdot: 'NaN' is not a finite number" in lines[1]
    assert "runs.csv:4: sigma0: 1 g/cm2 is out of range" in lines[2]


def test_spreadsheet_summary_row_is_rejected(get_load_error):
    Path("runs.csv").write_text("name,mdot\na,1e-3\nb,2e-3\nTotal,3e-3\n")
    assert "runs.csv:4 looks like a summary row" in get_load_error("runs: runs.csv")


def test_table_beyond_the_row_limit_is_rejected(get_load_error):
    Path("long.csv").write_text("mdot,mass\n" + "0,1\n" * 60_000)
    assert "long.csv has more than 50,000 rows" in get_load_error("runs: long.csv")
    assert "long.csv has more than 10,000 rows" in get_load_error("mdot_table: long.csv")


def test_python_tag_is_not_executed(get_load_error):
    assert "YAML tag" in get_load_error("mdot: !!python/object/apply:os.mkdir [made]")
    assert not Path("made").exists()


@pytest.mark.slow
def test_steady_start_of_a_polytrope_is_rejected_unless_it_exists(load_text, get_load_error):
    text = "initial_state: steady\neos: polytropic\ndepletion_time: 4 ms\n"
    message = get_load_error(text + "mdot: 3e-8")
    assert message.startswith("campaign.yaml:1: initial_state: no steady layer was found")
    assert "`eos: polytropic`" in message
    assert len(load_text(text + "mdot: 0").runs) == 1


def build_nested_aliases(template):
    levels = [f"a{i}: &a{i} " + template.replace("X", f"*a{i - 1}") for i in range(1, 30)]
    return "\n".join(["a0: &a0 {x: 1}", *levels])


RANGE_OF_1000 = "{from: 0.1, to: 1, count: 1000}"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (build_nested_aliases("[X, X, X, X, X, X, X, X, X]"), "once aliases are expanded"),
        (build_nested_aliases("{<<: [X, X, X], y: X}"), "once aliases are expanded"),
        ("mdot: " + "[" * 200_000, "nest"),
        ("mdot: " + "[" * 20 + "]" * 20, "nesting depth of 12"),
        ("mdot: " + "1" * 100_000, "characters; shorten it"),
        ("#" * (limits.MAX_FILE_BYTES + 1), "larger than the limit of 2 MB"),
        (f"grid: {{mdot: &r {RANGE_OF_1000}, mass: *r, courant: *r}}", "gives 1,000,000,000 runs"),
        ("mdot: {from: 0, to: 1, count: 1e12}", "to 50,000"),
        ("mdot: {from: 0, to: 1, step: 1e-320}", "more than 50,000 values"),
        ("\n".join(f"key{i}: 1" for i in range(2000)), "the first 100 errors"),
    ],
    ids=[
        "lists",
        "merges",
        "unclosed",
        "depth",
        "value",
        "size",
        "runs",
        "count",
        "step",
        "errors",
    ],
)
def test_limits_are_enforced_with_bounded_memory(get_load_error, text, expected):
    tracemalloc.start()
    try:
        message = get_load_error(text)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert expected in message
    assert peak < 20e6


KEYS = st.sampled_from(
    [*Parameters.model_fields, "grid", "fixed", "runs", "observers", "analysis", "output", "window",
     "min_hz", "from", "to", "count", "step", "name", "continue_from", "colatitude", "band"]
)  # fmt: skip
SCALARS = st.one_of(
    st.sampled_from(["", "a", "1", "0", "16", "1e-300", "1e300", "3 ms", "none", "1 /", "~x"]),
    st.none(), st.booleans(), st.floats(), st.integers(-5, 40), st.text(max_size=6),
)  # fmt: skip
TREES = st.recursive(
    SCALARS, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=3)
)


@settings(max_examples=300, suppress_health_check=[HealthCheck.too_slow])
@given(st.dictionaries(KEYS, TREES, max_size=3))
@pytest.mark.slow
def test_arbitrary_mapping_gives_runs_or_a_spreadlayer_error(mapping):
    with suppress(SpreadlayerError):
        assert load_campaign_from_mapping(mapping, "any.yaml").runs


@settings(max_examples=200, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from(INVALID_CAMPAIGNS),
    st.integers(0, 60),
    st.text("{}[]:,&*!|>'\"#%-? \n1e", max_size=3),
)
def test_mutated_text_gives_runs_or_a_spreadlayer_error(load_text, case, position, typo):
    with suppress(SpreadlayerError):
        assert load_text(case[0][:position] + typo + case[0][position + 1 :]).runs
