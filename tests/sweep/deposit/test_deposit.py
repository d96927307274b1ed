"""`spreadlayer archive` and `spreadlayer verify`, on a real campaign with absolute paths."""

import hashlib
import json
import os
import random
import shutil
import subprocess
import tempfile
import zipfile
from contextlib import chdir
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from flows import save_flow
from small_runs import UNSTABLE

from spreadlayer.core import simulate
from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.sweep import load_campaign
from spreadlayer.sweep.campaign.entries import ErrorCollector
from spreadlayer.sweep.campaign.load import read_draft
from spreadlayer.sweep.cli import main
from spreadlayer.sweep.deposit import container
from spreadlayer.sweep.deposit.archive import write_deposit
from spreadlayer.sweep.deposit.portable_campaign import write_portable_campaign
from spreadlayer.sweep.deposit.verify import verify_deposit

pytestmark = pytest.mark.slow

OVERRIDES = ["observers=[30]"]


def run_main(*arguments):
    with pytest.raises(SystemExit) as caught:
        main(list(map(str, arguments)))
    return caught.value.code


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """A finished campaign whose output and inputs have absolute paths, with one failed run."""
    directory = tmp_path_factory.mktemp("private-directory")
    (directory / "rates.csv").write_text("time,mdot\n0,1e-3\n0.02,2e-3\n")
    (directory / "list.csv").write_text(f"name,mdot_table\nramp,{directory}/rates.csv\n")
    save_flow(directory / "start.npz")
    campaign = {
        "output": f"{directory}/scratch",
        "user": {"token": "secret-text"},
        "fixed": {"resolution": 16, "duration": 0.02, "turn_on": 0.003},
        "runs": [{"initial_file": f"{directory}/start.npz"}, "list.csv", UNSTABLE],
    }
    (directory / "my star.yml").write_text(f"# kept in {directory}\n{yaml.safe_dump(campaign)}")
    campaign = load_campaign(directory / "my star.yml")
    for run in campaign.runs:
        try:
            simulate(run.parameters, campaign.run_path(run.run_id))
        except SpreadlayerError:
            assert run.parameters.mdot == 1
    assert run_main("gather", campaign.source, "--no-report", "--set", *OVERRIDES) == 0
    return directory


@pytest.fixture(scope="module")
def deposit(study):
    path = study / "deposit.zip"
    assert run_main("archive", study / "my star.yml", "-o", path, "--set", *OVERRIDES) == 0
    return path


def read_members(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def write_members(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


def update_checksums(members):
    files = {name: content for name, content in members.items() if name != "SHA256SUMS"}
    lines = [f"{hashlib.sha256(content).hexdigest()}  {name}\n" for name, content in files.items()]
    return files | {"SHA256SUMS": "".join(lines)}


def test_deposit_has_inputs_results_and_versions_but_no_local_path(study, deposit):
    members = read_members(deposit)
    expected = {"my star.yaml", "inputs/rates.csv", "inputs/start.npz", "results/qpo_table.tex"}
    assert expected | {"results/report.html", "README.md"} <= members.keys()
    assert sum(name.endswith(".h5") for name in members) == 3
    assert json.loads(members["deposit.json"])["versions"]["numpy"] == np.__version__
    for private in (study.name, f"{tempfile.gettempdir()}/", "site-packages", "secret-text"):
        assert [name for name, content in members.items() if private.encode() in content] == []


def test_unpacked_deposit_alone_gives_the_original_tables(study, deposit, tmp_path):
    shutil.unpack_archive(deposit, tmp_path)
    subprocess.run(["sha256sum", "--quiet", "-c", "SHA256SUMS"], cwd=tmp_path, check=True)
    for path in tmp_path.glob("results/*.csv"):
        path.unlink()
    hidden = study.rename(study.with_name("hidden"))
    try:
        with chdir(tmp_path):
            assert run_main("gather", "my star.yaml", "--no-report") == 0
    finally:
        hidden.rename(study)
    remade, original = (
        pd.read_csv(directory / "catalogue.csv").select_dtypes("number")
        for directory in (tmp_path / "results", study / "scratch")
    )
    assert set(original.observer_deg) == {30}
    pd.testing.assert_frame_equal(remade, original)


def test_verify_regenerates_the_tables_and_leaves_no_file(deposit, tmp_path):
    variables = dict.fromkeys(("HOME", "TMPDIR", "XDG_CACHE_HOME"), str(tmp_path))
    result = subprocess.run(
        ["spreadlayer", "verify", deposit],
        cwd=tmp_path, env=os.environ | variables, capture_output=True, text=True, check=True,
    )  # fmt: skip
    assert "tables were regenerated from its runs, and agree" in result.stdout
    assert list(tmp_path.iterdir()) == []


def test_verify_detects_an_edited_table_with_matching_checksums(deposit, tmp_path):
    members = read_members(deposit)
    table = members["results/catalogue.csv"]
    campaign = members["my star.yaml"].replace(b"output: results", f"output: {tmp_path}/x".encode())
    edits = {"results/catalogue.csv": table.replace(b",30,", b",31,"), "my star.yaml": campaign}
    path = write_members(tmp_path / "a.zip", update_checksums(members | edits))
    with pytest.raises(SpreadlayerError, match=r"results/catalogue\.csv: differs in observer_deg$"):
        verify_deposit(path, check_tables=True)
    assert list(tmp_path.iterdir()) == [path]


def test_verify_names_changed_missing_and_added_files(deposit, tmp_path, capsys):
    members = read_members(deposit) | {"results/steady.csv": b"", "notes.txt": b""}
    del members["inputs/rates.csv"]
    assert run_main("verify", write_members(tmp_path / "a.zip", members)) == 2
    assert capsys.readouterr().err.splitlines()[1:] == [
        "  inputs/rates.csv: missing",
        "  notes.txt: added",
        "  results/steady.csv: changed",
    ]


def test_deposit_packed_again_by_a_desktop_verifies(deposit, tmp_path):
    members = {f"study/{name}": content for name, content in read_members(deposit).items()}
    members |= {"study/": b"", "study/.DS_Store": b"x", "__MACOSX/study/._README.md": b"x"}
    path = write_members(tmp_path / "a.zip", members)
    assert verify_deposit(path, check_tables=False).file_count == len(members) - 4


def test_any_damage_is_rejected_or_leaves_every_member_intact(deposit, tmp_path):
    members = update_checksums(
        {k: v for k, v in read_members(deposit).items() if not k.startswith("results/")}
    )
    path, generator = write_members(tmp_path / "a.zip", members), random.Random(1)
    content, expected, rejected_count = path.read_bytes(), read_members(path), 0
    for trial in range(400):
        damaged, index = bytearray(content), generator.randrange(len(content))
        damaged[index] ^= 1 << generator.randrange(8)
        path.write_bytes(damaged if trial % 10 else content[:index])
        try:
            verify_deposit(path, check_tables=False)
        except SpreadlayerError:
            rejected_count += 1
        else:
            assert read_members(path) == expected
    assert rejected_count > 300


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"inputs/../../x": b""}, "not a plain relative path"),
        ({"/x": b""}, "not a plain relative path"),
        ({"deposit.json": b"[]"}, "does not describe a deposit"),
        ({"deposit.json": b'{"format_version": 2}'}, "update spreadlayer"),
        ({"zeros": bytes(10**7)}, "exceeds the limit of 100 times its size"),
    ],
)
def test_verify_rejects_unsafe_or_unknown_content(tmp_path, monkeypatch, members, message):
    monkeypatch.setattr(container, "_SMALL_BYTES", 10**6)
    path = write_members(tmp_path / "a.zip", update_checksums(members))
    with pytest.raises(SpreadlayerError, match=message):
        verify_deposit(path, check_tables=True)


def test_size_limit_applies_to_writing_and_reading(deposit, tmp_path, monkeypatch):
    monkeypatch.setattr(container, "MAX_BYTES", 1000)
    with pytest.raises(SpreadlayerError, match="exceed the limit"):
        verify_deposit(deposit, check_tables=True)
    with pytest.raises(SpreadlayerError, match="add --no-runs"):
        container.write_container(tmp_path / "a.zip", {"a": deposit})


def test_archive_rejects_unfinished_or_outdated_results_and_other_suffixes(study, tmp_path):
    source, target = study / "my star.yml", tmp_path / "a.zip"
    for overrides, path, message in [
        (["duration=0.03"], target, "2 of 3 runs in .* are unfinished"),
        (["observers=[10]"], target, "out of date"),
        (OVERRIDES, source, r"must name a \.zip file"),
    ]:
        with pytest.raises(SpreadlayerError, match=message):
            write_deposit(source, overrides, path, with_runs=True)
    assert not target.exists()


@pytest.mark.parametrize("overrides", [[], ["duration=0.3", "sigma0=[3e3,2e4]", "replicas=2"]])
@pytest.mark.parametrize(
    "source",
    sorted(Path(__file__).parents[3].glob("workflows/campaigns/*.yaml")),
    ids=lambda x: x.stem,
)
def test_portable_copy_of_each_shipped_campaign_has_the_same_runs(source, overrides, tmp_path):
    with chdir(tmp_path):
        try:
            original = load_campaign(source, overrides)
        except SpreadlayerError:
            overrides = ["sigma0=2e4"]
            original = load_campaign(source, overrides)
        draft = read_draft(source, overrides, ErrorCollector())
        write_portable_campaign(draft, original, Path("copy.yaml"))
        copy = load_campaign("copy.yaml")
    for name in ("runs", "observers", "analysis", "converge", "replicas"):
        assert getattr(copy, name) == getattr(original, name)
    assert [run.point_name for run in copy.runs] == [run.point_name for run in original.runs]
