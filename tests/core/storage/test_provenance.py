"""The digest of the solver's source: what changes it, and which runs record it."""

import shutil
from pathlib import Path

import pytest
from small_runs import kill_after_checkpoint, make_small_parameters

from spreadlayer.core import simulate
from spreadlayer.core.storage import provenance, resumption, writer
from spreadlayer.core.storage.provenance import (
    compute_kernel_digest,
    compute_python_digest,
    compute_solver_digest,
)
from spreadlayer.core.storage.run_file.status import read_run_state

CORE = Path(__file__).parents[3] / "core"

PYTHON_SOURCE = '''"""A law."""
def drag(speed):
    """In cgs."""
    speed = abs(speed)
    return f"{0.5 * speed:g} #1"  # linear
'''
C_SOURCE = """/* A law. */
#define NAME "a // b"
double drag(double speed) { return 0.5 * speed; } // linear
"""


@pytest.mark.parametrize(
    ("old", "new", "changes_digest"),
    [
        ("A law", "The law\nof drag", False),
        ("linear", 'it\'s "linear"', False),
        ('    """In cgs."""\n', "", False),
        ("return ", "return   ", False),
        ("def drag(speed):", "type Speed = float\ndef drag[T](speed: Speed) -> str:", False),
        ("speed = abs", "speed: float = abs", False),
        ("speed = abs", "speed: float = float", True),
        ("0.5", "0.6", True),
        (" * ", " / ", True),
        ("#1", "#2", True),
        ("// b", "// c", True),
    ],
)
def test_digest_depends_on_code_but_not_on_comments(tmp_path, old, new, changes_digest):
    def compute_digests(python, c):
        (tmp_path / "physics/law.py").write_text(python)
        (tmp_path / "law.h").write_text(c)
        return compute_python_digest(tmp_path), compute_kernel_digest(tmp_path)

    (tmp_path / "physics").mkdir()
    (tmp_path / "constants.py").touch()
    (tmp_path / "numerics").mkdir()
    before, after = (
        compute_digests(PYTHON_SOURCE, C_SOURCE),
        compute_digests(PYTHON_SOURCE.replace(old, new), C_SOURCE.replace(old, new)),
    )
    changed = [one != other for one, other in zip(before, after, strict=True)]
    assert changed == [changes_digest and old in PYTHON_SOURCE, changes_digest and old in C_SOURCE]


def test_installed_solver_digest_is_independent_of_location(tmp_path):
    shutil.copy(CORE / "constants.py", tmp_path)
    for name in ("physics", "numerics"):
        shutil.copytree(CORE / name, tmp_path / name)
    (tmp_path / "physics/.#closure.py").write_text("an editor's lock")
    assert compute_python_digest(tmp_path) == compute_python_digest(
        Path(provenance.__file__).parents[1]
    )
    assert provenance.get_compiled_digest() == compute_kernel_digest(CORE / "kernels")


def test_missing_source_directory_raises(tmp_path):
    with pytest.raises(FileNotFoundError):
        compute_python_digest(tmp_path)


def patch_solver_digest(monkeypatch):
    for module in (provenance, writer, resumption):
        monkeypatch.setattr(module, "compute_solver_digest", lambda: "edited")


def test_run_and_child_record_every_digest_and_warn_of_mixing(path, caplog, monkeypatch):
    kill_after_checkpoint(make_small_parameters(), path, 2)
    simulate(make_small_parameters(duration=2e-4), path)
    assert (read_run_state(path).solver_digests, caplog.text) == ((compute_solver_digest(),), "")

    patch_solver_digest(monkeypatch)
    assert simulate(make_small_parameters(duration=2e-4), path).solver_digests == (
        compute_solver_digest(),
    )
    assert caplog.text == ""
    child = path.with_name("child.h5")
    for state in (
        simulate(make_small_parameters(duration=3e-4, resolution=24), child, start_from=path),
        simulate(make_small_parameters(duration=3e-4), path),
    ):
        assert state.solver_digests == (compute_solver_digest(), "edited")
    expected_text = f"solver digest {compute_solver_digest()}, but the current digest is edited"
    assert [expected_text in message for message in caplog.messages] == [True, True]


def test_rebuilding_run_file_adds_no_digest(path, monkeypatch):
    kill_after_checkpoint(make_small_parameters(), path, 4)
    path.unlink()
    patch_solver_digest(monkeypatch)
    state = simulate(make_small_parameters(duration=2e-4), path)
    assert (state.status, state.solver_digests) == ("complete", (compute_solver_digest(),))
