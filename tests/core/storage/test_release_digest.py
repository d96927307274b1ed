"""Runs of the last release mix with runs of this solver only while their results agree."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from requirements import require_module, require_program, skip_or_fail

from spreadlayer.core import Parameters, open_run, simulate
from spreadlayer.core.storage import provenance

REPOSITORY = Path(__file__).parents[3]
RELEASE_COMMIT = "757be25"
#: The flows are still laminar. The first differs by rounding, and the second by the aliasing on its
#: fewer longitudes.
TOLERANCES = {"paper": 1e-9, "tilted_steady": 1e-4}

#: Keyword arguments of `Parameters` that have the same meaning in the release.
CASES = {
    "paper": {"resolution": 16, "duration": 3e-3, "mdot": 1e-3},
    "tilted_steady": {
        "resolution": 48,
        "duration": 3e-3,
        "mdot": 2e-8,
        "inclination": 30,
        "equations": "complete",
        "sigma0": 1e4,
        "drag_coefficient": 1e-3,
        "depletion_time": 0.03,
        "keep_background": True,
        "turn_on": 1e-3,
    },
}
SIMULATE_CASES = """
import json, sys
from spreadlayer.core import Parameters, simulate, simulation
assert simulation.__file__.startswith(sys.argv[1]), simulation.__file__
for name, values in json.loads(sys.argv[2]).items():
    simulate(Parameters(**values), f"{name}.h5")
"""


def test_pinned_digest_matches_current_source():
    digest = provenance.compute_solver_digest()
    assert digest == provenance.EQUIVALENT_SOURCE_DIGEST, (
        f"The solver's source has changed. If the other tests of this file pass, set "
        f'EQUIVALENT_SOURCE_DIGEST = "{digest}" in core/storage/provenance.py. If the results are '
        "meant to change, also set RELEASE_DIGEST to that value and RELEASE_COMMIT to the commit. "
        "After a change of the numerics, run benchmarks/release_statistics.py too."
    )


def test_only_pinned_source_accepts_release_digest(monkeypatch):
    digest = provenance.compute_solver_digest()
    assert provenance.list_equivalent_digests() == {digest, *provenance.EARLIER_DIGESTS}
    assert provenance.RELEASE_DIGEST in provenance.EARLIER_DIGESTS
    monkeypatch.setattr(provenance, "compute_solver_digest", lambda: "edited")
    assert provenance.list_equivalent_digests() == {"edited"}


@pytest.fixture(scope="module")
def release_directory(tmp_path_factory):
    """Build the release from the git history, and simulate `CASES` with it on this CPU."""
    directory = tmp_path_factory.mktemp("release")
    require_module("setuptools")
    command = [require_program("git"), "-C", REPOSITORY, "archive", RELEASE_COMMIT]
    archive = subprocess.run(command, capture_output=True)
    if archive.returncode:
        skip_or_fail(f"the git history lacks commit {RELEASE_COMMIT}")
    subprocess.run(["tar", "-x", "-C", directory], input=archive.stdout, check=True)
    library = directory / "lib"
    for arguments in (
        ["setup.py", "--quiet", "build", "--build-lib", library],
        ["-c", SIMULATE_CASES, library, json.dumps(CASES)],
    ):
        environment = os.environ | {"PYTHONPATH": str(library), "CUDA_PATH": ""}
        subprocess.run([sys.executable, *arguments], cwd=directory, env=environment, check=True)
    return directory


def assert_runs_agree(path, expected_path, tolerance):
    with open_run(path) as run, open_run(expected_path) as expected:
        assert run.parameters.run_id == expected.parameters.run_id
        np.testing.assert_allclose(run.lightcurve(60), expected.lightcurve(60), rtol=tolerance)
        for name in ("mass", "energy"):
            np.testing.assert_allclose(run.series(name), expected.series(name), rtol=tolerance)


@pytest.mark.parametrize("case", CASES)
def test_results_agree_with_release(case, release_directory, tmp_path):
    state = simulate(Parameters(**CASES[case]), tmp_path / "run.h5")
    assert state.solver_digests == (provenance.compute_solver_digest(),)
    assert_runs_agree(tmp_path / "run.h5", release_directory / f"{case}.h5", TOLERANCES[case])


@pytest.mark.parametrize("case", CASES)
def test_release_run_is_extended_without_a_warning(case, release_directory, tmp_path, caplog):
    path = shutil.copy(release_directory / f"{case}.h5", tmp_path)
    parameters = Parameters(**CASES[case] | {"duration": 4e-3})
    state = simulate(parameters, path)
    assert state.solver_digests == (provenance.RELEASE_DIGEST, provenance.compute_solver_digest())
    assert caplog.text == ""
    simulate(parameters, tmp_path / "fresh.h5")
    assert_runs_agree(path, tmp_path / "fresh.h5", TOLERANCES[case])
