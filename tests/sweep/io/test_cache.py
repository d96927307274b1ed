"""The digests that detect stale output depend on content, and on nothing else."""

import shutil
from pathlib import Path

import pytest

from spreadlayer.core import Parameters, simulate
from spreadlayer.core.storage.checkpoint import get_checkpoint_directory
from spreadlayer.sweep.io import cache

FORMAT1_RUNS = Path(__file__).parents[2] / "core/data/format1-campaign/out/runs"


@pytest.fixture(scope="module", params=["current", "format1"])
def run_path(request, tmp_path_factory):
    if request.param == "format1":
        return min(FORMAT1_RUNS.glob("*.h5"))
    path = tmp_path_factory.mktemp("run") / "run.h5"
    simulate(Parameters(resolution=16, duration=0.002), path)
    return path


def copy_run(run_path, directory):
    directory.mkdir(exist_ok=True)
    return shutil.copyfile(run_path, directory / "run.h5")


def test_copy_of_run_has_same_digest(run_path, tmp_path):
    expected = cache.compute_run_digest(copy_run(run_path, tmp_path / "a"), tmp_path / "a")
    copy = copy_run(run_path, tmp_path / "b")
    assert cache.compute_run_digest(copy, copy.parent) == expected


def test_flipped_bit_changes_digest_despite_same_size_and_mtime(run_path, tmp_path):
    path = shutil.copy2(run_path, tmp_path / "run.h5")
    intact_digest = cache.compute_run_digest(path, tmp_path)
    ctime_ns = path.stat().st_ctime_ns
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    while path.stat().st_ctime_ns == ctime_ns:  # until the file system's clock has advanced
        path.write_bytes(content)
        shutil.copystat(run_path, path)
    assert cache.compute_run_digest(path, tmp_path) != intact_digest


def test_unchanged_run_is_not_read_by_later_process(run_path, tmp_path, monkeypatch):
    path = copy_run(run_path, tmp_path)
    expected = cache.compute_run_digest(path, tmp_path)
    cache._load_or_compute_run_file_digest.cache_clear()
    monkeypatch.setattr(cache.access, "RetryingReader", lambda path: pytest.fail("read again"))
    assert cache.compute_run_digest(path, tmp_path) == expected


def test_digest_of_unfinished_run_follows_its_checkpoints(tmp_path):
    path = tmp_path / "run.h5"
    checkpoint = get_checkpoint_directory(path) / "checkpoint-00000001.npz"
    digests = {cache.compute_run_digest(path, tmp_path)}
    checkpoint.parent.mkdir()
    for content in (b"first state", b"other state", b"first state"):
        checkpoint.write_bytes(content)
        digests.add(cache.compute_run_digest(path, tmp_path))
    assert len(digests) == 3


def test_missing_source_directory_raises():
    with pytest.raises(FileNotFoundError, match="no_such_directory"):
        cache.compute_source_digest("sweep/no_such_directory")


def test_every_package_is_in_a_scope_or_known_to_affect_no_sweep_result():
    package_directory = Path(cache.__file__).parents[1]
    packages = {f"sweep/{path.parent.name}" for path in package_directory.glob("*/__init__.py")}
    unscoped = packages - set(cache.Scope.PRESENTATION.value) - {"sweep/toplevel"}
    assert unscoped == {"sweep/cli", "sweep/deposit", "sweep/launch", "sweep/observations"}
