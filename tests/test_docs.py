"""The examples in README.md and docs/ run, their commands exist, and their links resolve.

A page runs from top to bottom in a directory of its own, which holds a copy of the checkout's
workflow, a small `campaign.yaml` with its results in `results/demo`, and a finished `run.h5`.
Blocks of python and sh are run. Blocks of yaml are loaded, as a campaign if they look like one.
A comment on the line before a block changes that:

    <!-- example: long -->        not run; also `cluster` and `setup`
    <!-- example: file NAME -->   saved as NAME for the blocks that follow

The tutorial instead starts in an empty directory, as its reader does, and runs on coarser grids.
"""

import contextlib
import re
import shutil
import subprocess
import zipfile
from dataclasses import replace
from functools import cache
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pandas as pd
import pytest
import typer
import yaml
from doc_pages import (
    SHELLS,
    SKIP_MARKS,
    Example,
    iter_commands,
    iter_examples,
    list_anchors,
    list_links,
)

from spreadlayer.core import simulate
from spreadlayer.sweep import load_campaign
from spreadlayer.sweep.catalogue.loading import load_runs, load_steady
from spreadlayer.sweep.cli import build_app
from spreadlayer.sweep.presentation.tables.writers import load_relation

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
TUTORIAL = ROOT / "docs" / "tutorial.md"
#: Values of the tutorial, and those at which it is tested. Two of its rates become one.
COARSER_VALUES = {"48": "24", "96": "48", "90 s": "10 s", "2e-8": "1.2e-8", "3e-8": "1.2e-8"}
COPIED_DIRECTORIES = ("workflows", "cluster_profiles", "benchmarks", "docs", "tests")
LAUNCHERS = {"mpiexec", "mpirun", "srun", "time", "nohup"}
CAMPAIGN_KEYS = {"output", "grid", "fixed", "runs", "observers", "analysis"}
CAMPAIGN = "output: results/demo\ngrid: {resolution: [16, 20]}\nfixed: {duration: 0.04}\n"

pytestmark = pytest.mark.docs
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def run_shell(script: str, directory: Path) -> None:
    command = ["bash", "-e", "-c", script]
    result = subprocess.run(
        command,
        cwd=directory,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert result.returncode == 0, f"{script}\n{result.stdout[-2000:]}\n{result.stderr[-2000:]}"


@pytest.fixture(scope="module")
def study_directory(tmp_path_factory):
    directory = tmp_path_factory.mktemp("study_directory")
    for name in COPIED_DIRECTORIES:
        shutil.copytree(ROOT / name, directory / name, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(ROOT / "Snakefile", directory)
    (directory / "slurm").symlink_to("cluster_profiles/slurm")
    (directory / "campaign.yaml").write_text(CAMPAIGN)
    # The runs and tables of a sweep, without Snakemake and the report. The page on clusters sweeps.
    with contextlib.chdir(directory):
        campaign = load_campaign("campaign.yaml")
        for planned in campaign.runs:
            simulate(planned.parameters, campaign.run_path(planned.run_id))
    run_shell("spreadlayer gather campaign.yaml --no-report", directory)
    shutil.copy(min(directory.glob("results/demo/runs/*.h5")), directory / "run.h5")
    return directory


def run_example(example: Example, variables: dict) -> None:
    saved = example.mark.removeprefix("file ") if example.mark.startswith("file ") else None
    if saved:
        Path(saved).parent.mkdir(parents=True, exist_ok=True)
        Path(saved).write_text(example.text, encoding="utf-8")
    runs = not saved and example.mark not in SKIP_MARKS
    if example.language == "python":
        code = compile(example.text, "<example>", "exec")
        if runs:
            exec(code, variables)
    elif example.language in SHELLS and runs:
        run_shell(example.text, Path.cwd())
    elif example.language == "yaml":
        content = yaml.safe_load(example.text)
        if isinstance(content, dict) and CAMPAIGN_KEYS & content.keys():
            path = Path(saved or "example.yaml")
            path.write_text(example.text, encoding="utf-8")
            load_campaign(path)


@pytest.mark.slow
@pytest.mark.xdist_group("docs")
@pytest.mark.parametrize("page", [p for p in PAGES if p != TUTORIAL], ids=lambda page: page.name)
def test_examples_run(page, study_directory, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(study_directory, tmp_path / "page", symlinks=True))
    monkeypatch.setenv("MPLBACKEND", "agg")
    # No example may reach a real cluster, should the tests run beside one.
    (tmp_path / "slurm.conf").write_text("ClusterName=none\n")
    monkeypatch.setenv("SLURM_CONF", str(tmp_path / "slurm.conf"))
    variables = {"__name__": "__main__"}
    for example in iter_examples(page):
        try:
            run_example(example, variables)
        except Exception as error:
            error.add_note(f"in the example at {page.name}:{example.line}")
            raise


def coarsen_values(text: str) -> str:
    values = "|".join(map(re.escape, COARSER_VALUES))
    return re.sub(rf"(?<![\d.])({values})(?!\d)", lambda value: COARSER_VALUES[value[0]], text)


@pytest.mark.slow
def test_tutorial_produces_a_relation_and_an_archive(tmp_path, monkeypatch):
    first, *rest = (x for x in iter_examples(TUTORIAL) if x.language != "text" or x.mark)
    run_shell(first.text, tmp_path)
    monkeypatch.chdir(tmp_path / "study")
    campaign = Path("campaign.yaml")
    campaign.write_text(coarsen_values(campaign.read_text("utf-8")), "utf-8")
    for example in rest:
        run_example(replace(example, text=coarsen_values(example.text)), {})

    decisions = pd.read_csv("results/decisions.csv").drop_duplicates("point", keep="last")
    assert len(decisions) == 2
    assert set(decisions["action"]) <= {"converged", "quiet", "stopped"}
    resolutions = set(load_runs("results")["resolution"])
    assert resolutions - {40} == {24, 32, 48}  # 40 is added where 24 is untrusted
    assert load_steady("results").query("resolution == 24")["steady"].any()
    assert set(load_relation("results")["verdict"]) - {"too few resolutions"}
    assert Path("results/comparison.csv").exists()
    for figure in ("relation.png", "compared.png"):
        assert Path(figure).read_bytes().startswith(b"\x89PNG")
    with zipfile.ZipFile("study.zip") as archive:
        published = {"results/qpo_table.tex", "results/figures/relation.pdf"}
        assert published <= set(archive.namelist())


@cache
def list_options(program: str, name: str = "") -> set[str]:
    """Return the options of snakemake, of spreadlayer, or of one of its commands."""
    if program == "snakemake":
        from snakemake.cli import get_argument_parser

        return set(re.findall(r"--[\w-]+", get_argument_parser().format_help()))
    group = typer.main.get_command(build_app())
    command = group.commands[name] if name else group
    options = {text for option in command.params for text in option.opts + option.secondary_opts}
    if command.context_settings.get("ignore_unknown_options"):  # these go on to Snakemake
        options |= list_options("snakemake")
    return options | {"--help"}


def find_unknown_names(words: list[str]) -> list[str]:
    """Return the commands, options, make targets and files of the checkout that do not exist."""
    paths = [word for word in words if word.partition("/")[0] in COPIED_DIRECTORIES and "/" in word]
    unknown = [path for path in paths if not any(ROOT.glob(path.partition("::")[0].rstrip("/")))]
    if words[0] in LAUNCHERS and "spreadlayer" in words:
        words = words[words.index("spreadlayer") :]
    program, arguments = Path(words[0]).name, words[1:]
    if program == "make":
        targets = re.findall(r"(?m)^([\w-]+):", (ROOT / "Makefile").read_text())
        unknown += [word for word in arguments if word.isalpha() and word not in targets]
    if program in {"spreadlayer", "snakemake"} and arguments:
        name = arguments[0] if program == "spreadlayer" and arguments[0].islower() else ""
        try:
            options = list_options(program, "" if name.startswith("-") else name)
        except KeyError:
            return [*unknown, name]
        used = re.findall(r"(?:^|[ \[])(--[a-z][\w-]*)", " ".join(arguments))
        unknown += [option for option in used if option not in options]
    return unknown


@each_page
def test_commands_exist(page):
    found = {" ".join(words): find_unknown_names(words) for words in iter_commands(page)}
    assert {command: unknown for command, unknown in found.items() if unknown} == {}


def test_unknown_commands_and_options_are_detected(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "Use `spreadlayer swep`, `make dem` or `make demo`.\n\n"
        "<!-- example: cluster -->\n```sh\n"
        "cd x && mpiexec -n 2 spreadlayer farm \\\n  workflows/none.yaml --fast  # --comment\n"
        "snakemake --profile slurm --configfil x\n```\n"
    )
    unknown = [word for words in iter_commands(page) for word in find_unknown_names(words)]
    assert unknown == ["swep", "dem", "workflows/none.yaml", "--fast", "--configfil"]


def find_broken_links(page: Path) -> list[str]:
    broken = []
    for link in list_links(page):
        parts = urlsplit(link)
        if parts.scheme:
            continue
        target = page.parent / unquote(parts.path) if parts.path else page
        anchor = unquote(parts.fragment) if target.suffix == ".md" else ""
        if not target.exists() or (anchor and anchor not in list_anchors(target)):
            broken.append(link)
    return broken


@each_page
def test_links_resolve(page):
    assert find_broken_links(page) == []


def test_broken_links_are_detected(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# The `run` file\n[a](#the-run-file) [b](page.md#other) ![c](none.png)")
    assert find_broken_links(page) == ["page.md#other", "none.png"]


def test_the_readme_links_to_every_page():
    linked = {ROOT / urlsplit(link).path for link in list_links(ROOT / "README.md")}
    assert [page.name for page in PAGES[1:] if page not in linked] == []
