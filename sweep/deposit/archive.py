"""Writing a deposit.

The tables, figures and report are regenerated in a staging directory, from the portable campaign
and the run files alone. So they are what a reader will get, and they contain no local path.
"""

import json
import platform
import re
import shlex
import shutil
from collections.abc import Iterator, Sequence
from contextlib import chdir, closing, suppress
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from tempfile import TemporaryDirectory

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.storage.filesystem.access import is_directory, is_file, list_files_recursively
from spreadlayer.core.storage.provenance import compute_solver_digest
from spreadlayer.core.storage.run_file.hdf5 import RunFile
from spreadlayer.core.storage.run_file.packing import write_run_file
from spreadlayer.core.storage.run_file.status import read_run_state, resolve_run_path
from spreadlayer.sweep.campaign.automatic_rates import CACHE_DIRECTORY
from spreadlayer.sweep.campaign.entries import ErrorCollector
from spreadlayer.sweep.campaign.load import load_campaign, read_draft
from spreadlayer.sweep.campaign.model import Campaign
from spreadlayer.sweep.campaign.points import load_points
from spreadlayer.sweep.campaign.preflight import raise_if_blocked
from spreadlayer.sweep.catalogue.gathered import GATHERED_TABLES
from spreadlayer.sweep.deposit import layout
from spreadlayer.sweep.deposit.container import CHECKSUM_FILE, write_container
from spreadlayer.sweep.deposit.portable_campaign import strip_directories, write_portable_campaign
from spreadlayer.sweep.io.versions import VERSION_KEY
from spreadlayer.sweep.launch.rounds import REUSED_RUNS_FILE
from spreadlayer.sweep.launch.stages import find_current_tables
from spreadlayer.sweep.presentation.figures.main_figures import write_main_figures
from spreadlayer.sweep.presentation.tables import energy
from spreadlayer.sweep.presentation.tables.registry import list_all_tables

#: Caches in the output directory that save time in the staging directory.
_CACHE_DIRECTORIES = ("measurements", CACHE_DIRECTORY, "views")

_README = """\
# {name}

This is a study of a neutron star's spreading layer, made with spreadlayer {version}.

| Path | Content |
|---|---|
| `{campaign}`, `inputs/` | the campaign, and any files that it reads |
| `results/qpo_table.*` | the published table, as CSV, ECSV and LaTeX |
| `results/report.html` | all results, for a browser |
| `results/figures/` | the main figures |
| `results/runs/` | {runs} |
| `{metadata}` | the software versions |
| `{checksums}` | the checksums, for `sha256sum -c` |

`spreadlayer verify` checks the zip file. In the unpacked directory, `spreadlayer {verb} {quoted}`
regenerates the tables.
"""


def write_deposit(
    source: Path, overrides: Sequence[str] | None, target: Path, *, with_runs: bool
) -> list[str]:
    """Write the finished campaign at `source` to the zip file `target`. Return its member names."""
    if target.suffix.lower() != ".zip" or is_directory(target):
        raise SpreadlayerError(f"--output must name a .zip file, got {str(target)!r}")
    campaign = load_campaign(source, overrides)
    _check_finished(campaign)
    name = f"{source.stem}.yaml"
    with TemporaryDirectory(prefix="spreadlayer-") as temporary:
        directory = Path(temporary)
        output = directory / layout.OUTPUT_DIRECTORY
        draft = read_draft(source, overrides, ErrorCollector())
        write_portable_campaign(draft, campaign, directory / name)
        _write_description(directory, name, with_runs)
        members = list_files_recursively(directory)
        run_paths = list(_stage_runs(campaign, directory / layout.RUN_DIRECTORY))
        for cache in (campaign.output / x for x in _CACHE_DIRECTORIES):
            if is_directory(cache):
                shutil.copytree(cache, output / cache.name, copy_function=shutil.copyfile)
        layout.regenerate_tables(directory, name, with_report=True)
        with chdir(directory):
            if load_campaign(name).by_id.keys() != campaign.by_id.keys():
                raise SpreadlayerError(f"{source}: the run ids of the archived campaign differ")
            figures, _ = write_main_figures(Path(output.name), output / "figures", ("pdf", "png"))
        members += figures
        members += [*_collect_results(campaign, output), *(run_paths if with_runs else ())]
        names = {path.relative_to(directory).as_posix(): path for path in members}
        write_container(target, names)
    return [*names, CHECKSUM_FILE]


def _check_finished(campaign: Campaign) -> None:
    raise_if_blocked(campaign)
    unfinished_count = sum(
        read_run_state(campaign.run_path(run.run_id), run.parameters.duration).status
        not in ("complete", "failed")
        for run in campaign.runs
    )
    counts = f"{unfinished_count} of {len(campaign.runs)} runs"
    if not unfinished_count:
        unfinished_count = sum(point.outcome is None for point in load_points(campaign))
        counts = f"{unfinished_count} of {len(campaign.points)} points"
    if unfinished_count:
        command = shlex.join(["spreadlayer", "sweep", str(campaign.source)])
        raise SpreadlayerError(
            f"{campaign.source}: {counts} in {campaign.output} are unfinished; "
            f"run `{command}` first"
        )
    find_current_tables(campaign)


def _stage_runs(campaign: Campaign, directory: Path) -> Iterator[Path]:
    """Link each run file into `directory`, or copy it without the paths in its header."""
    directory.mkdir(parents=True)
    for run_id in campaign.by_id:
        source, target = resolve_run_path(campaign.run_path(run_id)), directory / f"{run_id}.h5"
        with closing(RunFile(source)) as run:
            run.verify_integrity()
            header = replace(run.header, reason=strip_directories(run.header.reason))
            if file := header.parameters.initial_file:
                update = {"initial_file": replace(file, path=Path(file).name)}
                header = replace(header, parameters=header.parameters.model_copy(update=update))
            if file or header != run.header:
                write_run_file(header, run, target)
            else:
                target.symlink_to(source.absolute())
        yield target
    if is_file(reused := campaign.output / "runs" / REUSED_RUNS_FILE):
        yield Path(shutil.copyfile(reused, directory / reused.name))


def _collect_results(campaign: Campaign, output: Path) -> Iterator[Path]:
    """Yield the staged tables, figures and report, and copy those of `compare` and `stability`."""
    tables = (*GATHERED_TABLES, *list_all_tables(), energy.TABLE)
    for name in (name for table in tables for name in table.files):
        path, original = output / name, campaign.output / name
        if not is_file(path) and is_file(original):
            text = original.read_text(encoding="utf-8")
            path.write_text(text if path.suffix == ".tex" else strip_directories(text), "utf-8")
        if is_file(path):
            yield path
    yield output / "report.html"


def _write_description(directory: Path, campaign_name: str, with_runs: bool) -> None:
    versions = {"spreadlayer": metadata.version("spreadlayer"), "python": platform.python_version()}
    for requirement in metadata.requires("spreadlayer") or ():
        if "extra ==" not in requirement:
            name = re.split(r"[^\w.-]", requirement)[0]
            with suppress(metadata.PackageNotFoundError):
                versions[name] = metadata.version(name)
    content = {
        VERSION_KEY: layout.FORMAT_VERSION,
        "campaign": campaign_name,
        "solver_digest": compute_solver_digest(),
        "versions": versions,
    }
    (directory / layout.METADATA_FILE).write_text(json.dumps(content, indent=2) + "\n")
    text = _README.format(
        name=Path(campaign_name).stem,
        version=versions["spreadlayer"],
        campaign=campaign_name,
        quoted=shlex.quote(campaign_name),
        runs="the simulations, as HDF5" if with_runs else "omitted",
        verb="gather" if with_runs else "sweep",
        metadata=layout.METADATA_FILE,
        checksums=CHECKSUM_FILE,
    )
    (directory / "README.md").write_text(text, encoding="utf-8")
