"""`spreadlayer init`."""

import re
import subprocess
from pathlib import Path

import pytest

from spreadlayer.sweep import load_campaign


def run_init(directory, cwd=None):
    command = ["spreadlayer", "init", str(directory)]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True)


def read_files(directory):
    return {path: path.read_bytes() for path in directory.rglob("*") if path.is_file()}


def test_init_creates_valid_campaign_and_slurm_profile(tmp_path):
    directory = tmp_path / "new" / "study"
    assert run_init(directory).returncode == 0
    assert len(load_campaign(directory / "campaign.yaml").runs) == 3
    assert (directory / "Snakefile").is_file()
    assert (directory / "slurm" / "config.yaml").is_file()


def test_commented_settings_are_valid(tmp_path):
    run_init(tmp_path)
    campaign = tmp_path / "campaign.yaml"
    head, separator, tail = campaign.read_text().partition("# analysis:")
    campaign.write_text(head + re.sub(r"(?m)^# ", "", separator + tail))
    assert load_campaign(campaign).analysis.window == 0.02


def test_second_init_keeps_edits_and_restores_missing_files(tmp_path):
    run_init(tmp_path)
    deleted = tmp_path / "cluster_profiles" / "slurm" / "config.yaml"
    for path in read_files(tmp_path).keys() - {deleted}:
        path.write_text("edited")
    before = read_files(tmp_path)
    deleted.unlink()
    result = run_init(".", cwd=tmp_path)
    assert read_files(tmp_path) == before
    assert re.findall(r"created +(.*)", result.stdout) == [str(deleted.relative_to(tmp_path))]
    assert re.findall(r"kept +(.*)", result.stdout) == ["campaign.yaml", "Snakefile"]


def test_printed_cd_command_quotes_shell_metacharacters(tmp_path):
    name = """Ann's "$HOME" *runs*"""
    (line,) = re.findall(r"(?m)^ +(cd .*)$", run_init(name, cwd=tmp_path).stdout)
    working_directory = subprocess.check_output(["sh", "-c", f"{line} && pwd"], text=True)
    assert Path(working_directory.strip()) == tmp_path / name


@pytest.mark.parametrize("directory", ["notes", "notes/study"])
def test_file_at_directory_path_is_reported_and_kept(tmp_path, directory):
    (tmp_path / "notes").write_text("mine")
    result = run_init(directory, cwd=tmp_path)
    assert result.returncode == 2
    assert result.stderr.startswith(f"spreadlayer: {directory}: exists and is not a directory")
    assert read_files(tmp_path) == {tmp_path / "notes": b"mine"}
