"""Paths in a campaign: environment variables, `~` and symbolic links."""

from pathlib import Path

import pytest
from flows import save_flow

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.sweep.campaign import load_campaign_from_snakemake, parse_assignments


@pytest.mark.parametrize("prefix", ["$STORE", "${STORE}", "~"])
def test_every_path_is_expanded(load_text, tmp_path, monkeypatch, prefix):
    store = tmp_path / "my $tore"  # a variable's value is not expanded again
    store.mkdir()
    monkeypatch.setenv("STORE", str(store))
    monkeypatch.setenv("HOME", str(store))
    (store / "runs.csv").write_text(f"mass,mdot_table\n1.7,{prefix}/rates.csv\n")
    (store / "rates.csv").write_text("time,mdot\n0,1e-3\n1,2e-3\n")
    flow = str(save_flow(store / "flow.npz"))
    text = f"output: {prefix}/a\nruns: {prefix}/runs.csv\ninitial_file: {prefix}/flow.npz"
    campaign = load_text(text)
    parameters = campaign.runs[0].parameters
    assert campaign.output == store / "a"
    assert (parameters.mass, parameters.mdot_table) == (1.7, ((0, 1e-3), (1, 2e-3)))
    assert parameters.initial_file.path == flow
    assert load_text(text, [f"output={prefix}/b"]).output == store / "b"
    assert parse_assignments([f"initial_file={prefix}/flow.npz"]).initial_file.path == flow
    (store / "c.yaml").write_text(text)
    assert load_campaign_from_snakemake([], [f"campaign={prefix}/c.yaml"], "").runs == campaign.runs


@pytest.mark.parametrize("key", ["output", "runs", "mdot_table", "initial_file"])
def test_unset_or_empty_variable_is_named(get_load_error, monkeypatch, key):
    expected = f"campaign.yaml:1: {key}: the environment variable STORE is unset or empty"
    monkeypatch.setenv("STORE", "")
    assert get_load_error(f"{key}: $STORE/a").startswith(expected)
    monkeypatch.delenv("STORE")
    assert get_load_error(f"{key}: a/${{STORE}}").startswith(expected)
    with pytest.raises(SpreadlayerError, match=r"--config: campaign: .* STORE is unset"):
        load_campaign_from_snakemake([], ["campaign=$STORE/c.yaml"], "")


def test_literal_dollar_sign_must_be_escaped_in_text(load_text, get_load_error):
    assert load_text("output: a$$b").output == Path("a$b")
    assert load_text("mass: 1.5", {"output": Path("a$b")}).output == Path("a$b")
    assert "write $NAME or ${NAME}" in get_load_error("output: $(pwd)/a")


@pytest.mark.parametrize(
    ("text", "link"),
    [
        ("output: data", "data"),
        ("output: data/study", "data"),
        ("output: .", "runs"),
        ("mass: 1.5", "results"),
    ],
)
def test_dangling_link_in_the_output_is_named(load_text, get_load_error, tmp_path, text, link):
    target = tmp_path.resolve() / "purged"
    Path(link).symlink_to(target)
    message = get_load_error(text)
    assert f"output: {link} is a symbolic link to {target}, which does not exist" in message
    assert "\n" not in message
    target.mkdir()
    assert len(load_text(text).runs) == 1
