"""An I/O error is never treated as a missing file, as it is by pathlib's predicates and globs."""

import ast
import errno
import os
from pathlib import Path
from types import SimpleNamespace

import pytest

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.parameters.initial_state import InitialFile
from spreadlayer.core.storage.filesystem import io_retry
from spreadlayer.sweep.campaign.initial_files import read_initial_file
from spreadlayer.sweep.campaign.shipped import find_shipped_campaign
from spreadlayer.sweep.launch.installed import copy_workflow, find_profile
from spreadlayer.sweep.launch.jobs import load_jobs
from spreadlayer.sweep.launch.slurm.settings import SETTINGS_FILE, load_cluster

REPOSITORY = Path(__file__).parents[1]
PATHLIB_METHODS = {"exists", "is_file", "is_dir", "is_symlink", "glob", "rglob", "iglob"}
OS_PATH_FUNCTIONS = {"exists", "lexists", "isfile", "isdir", "islink"}
#: Uses in which a hidden error costs only a retry, a cache miss or a line of diagnostics.
ALLOWED_USES = {
    ("sweep/launch/snakemake/workarounds.py", "os.path.exists"),
    ("sweep/launch/starter/__init__.py", "exist_ok"),
    ("sweep/cli/doctor/output.py", "os.path.lexists"),
    ("sweep/cli/doctor/submission.py", "rglob"),
}


def find_error_hiding_uses(source):
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Attribute(ast.Attribute(attr="path"), name) if name in OS_PATH_FUNCTIONS:
                yield ast.unparse(node)
            case ast.Call(ast.Attribute(attr=name)) if name in PATHLIB_METHODS:
                yield name
            case ast.keyword("exist_ok"):
                yield "exist_ok"


def test_source_checks_paths_only_through_storage_access():
    sample = "path.is_dir(); map(os.path.exists, paths); is_file(path)"
    assert set(find_error_hiding_uses(sample)) == {"is_dir", "os.path.exists"}
    uses = {
        (path.relative_to(REPOSITORY).as_posix(), name)
        for package in ("core", "sweep")
        for path in (REPOSITORY / package).rglob("*.py")
        for name in find_error_hiding_uses(path.read_bytes())
    }
    assert uses - ALLOWED_USES == set()


@pytest.fixture
def inject_eio(tmp_path, monkeypatch):
    """Return a function that creates a file, and makes one kind of call fail on it with EIO."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(io_retry, "RETRY_DELAYS_S", (0,))

    def inject_error(path, text, module=os, function="stat", failure_count=10**9):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
        original, failures = getattr(module, function), iter(range(1, failure_count + 1))
        target = path.parent if function == "scandir" else path

        def call_or_fail(argument, *arguments, **options):
            if str(argument) == str(target) and next(failures, None):
                raise OSError(errno.EIO, os.strerror(errno.EIO), str(target))
            return original(argument, *arguments, **options)

        monkeypatch.setattr(module, function, call_or_fail)

    return inject_error


def expect_eio():
    return pytest.raises(SpreadlayerError, match=os.strerror(errno.EIO))


def test_cluster_settings_survive_transient_error(inject_eio):
    inject_eio(SETTINGS_FILE, "account: astro\n", failure_count=1)
    assert load_cluster().account == "astro"


def test_persistent_error_in_cluster_settings_is_raised(inject_eio):
    inject_eio(SETTINGS_FILE, "account: astro\n")
    with expect_eio():
        load_cluster()


def test_installed_profile_does_not_replace_unreadable_profile(inject_eio):
    inject_eio(Path("cluster_profiles/slurm/config.yaml"), "jobs: 1\n", function="scandir")
    with expect_eio():
        find_profile("slurm")


def test_demo_does_not_replace_unreadable_campaign(inject_eio, capsys):
    inject_eio(Path("campaign.yaml"), "mdot: 1e-3\n")
    workflow = SimpleNamespace(
        overwrite_configfiles=[],
        config_settings=SimpleNamespace(config_args=[]),
        modifier=SimpleNamespace(is_main_snakefile=lambda: True),
    )
    with pytest.raises(SystemExit) as exit_info:
        load_jobs(workflow, find_shipped_campaign("demo"))
    assert exit_info.value.code == 2
    assert f"cannot read campaign.yaml ({os.strerror(errno.EIO)})" in capsys.readouterr().err
    assert list(Path().iterdir()) == [Path("campaign.yaml")]


def test_init_does_not_overwrite_unreadable_file(inject_eio):
    inject_eio(Path("study/Snakefile"), "rule own:\n")
    with expect_eio():
        copy_workflow(Path("study"))
    assert Path("study/Snakefile").read_text() == "rule own:\n"


def test_unreadable_initial_file_is_not_reported_as_missing(inject_eio):
    inject_eio(Path("flow.npz").absolute(), "")
    with expect_eio():
        InitialFile.from_path(Path("flow.npz").absolute())


def test_unreadable_initial_file_index_is_not_treated_as_empty(inject_eio):
    inject_eio(Path("out/initial/sources.json"), "{}", Path, "read_bytes")
    with expect_eio():
        read_initial_file(Path("flow.npz"), Path("out"), [])
