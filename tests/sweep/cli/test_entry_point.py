"""The entry point: help, version and error handling."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from spreadlayer.sweep import cli

#: pydantic is omitted because typer itself imports it.
HEAVY_PACKAGES = {
    "astropy", "h5py", "jinja2", "matplotlib", "mpi4py", "numpy", "pandas", "pyarrow",
    "rich", "scipy", "shtns", "snakemake", "yaml",
}  # fmt: skip


def run_with_import_log(*arguments, **environment):
    """Run the command in a new process. Return it and the top-level packages it imported."""
    command = [sys.executable, "-X", "importtime", "-m", "spreadlayer.sweep.cli", *arguments]
    result = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)
    lines = [line for line in result.stderr.splitlines() if line.startswith("import time:")]
    return result, {line.split("|")[-1].strip().split(".")[0] for line in lines}


def test_every_module_is_a_command():
    modules = {path.stem for path in Path(cli.__file__).parent.glob("commands/[!_]*.py")}
    assert modules == set(cli.COMMANDS)


@pytest.mark.parametrize("command", [(), *((name,) for name in cli.COMMANDS)], ids=" ".join)
def test_help_has_an_example_and_imports_no_heavy_package(command):
    result, imported = run_with_import_log(*command, "--help", PYTHONIOENCODING="ascii")
    assert result.returncode == 0
    assert " ".join(("spreadlayer", *command)) in result.stdout.split("Example")[1]
    assert "typer" in imported
    assert imported & HEAVY_PACKAGES == set()


def test_command_summaries_are_not_truncated(run_cli):
    summaries = run_cli("--help")[1].partition("Commands:")[2]
    assert re.findall(r"(?m)^  (\w+)", summaries) == list(cli.COMMANDS)
    assert "..." not in summaries


def test_version_matches_pyproject():
    project = tomllib.loads((Path(__file__).parents[3] / "pyproject.toml").read_text("utf-8"))
    assert (
        run_with_import_log("--version")[0].stdout
        == f"spreadlayer {project['project']['version']}\n"
    )


def test_input_error_is_one_message_with_status_2(tmp_path, capsys):
    with pytest.raises(SystemExit) as caught:
        cli.main(["plan", str(tmp_path / "[red]missing.yaml")])
    output = capsys.readouterr()
    assert (caught.value.code, output.out) == (2, "")
    assert output.err.startswith(f"spreadlayer: {tmp_path}/[red]missing.yaml: no such file")
    assert output.err.count("\n") == 1


def test_campaign_without_units_imports_no_heavy_package(tmp_path):
    (tmp_path / "c.yaml").write_text("grid: {mdot: [1d-3, 2]}")
    result, imported = run_with_import_log("plan", str(tmp_path / "c.yaml"))
    assert result.returncode == 2
    assert imported & HEAVY_PACKAGES == {"yaml"}
