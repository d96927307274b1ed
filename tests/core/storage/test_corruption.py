"""Corruption anywhere in a run file is detected, and repaired if there is a checkpoint."""

import os
import shutil
from pathlib import Path

import h5py
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from small_runs import UNSTABLE, assert_same_run, flip_byte, make_small_parameters

from spreadlayer.core import open_run, simulate
from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.storage import checkpoint, writer
from spreadlayer.core.storage.header import CorruptFileError
from spreadlayer.core.storage.run_file.status import read_run_state

DATA = Path(__file__).parents[1] / "data"
RELEASED_PATHS = [DATA / "format1/run.h5", *DATA.glob("format2-campaign/out/runs/mdot2e-3*.h5")]


def get_first_chunk(path, name):
    with h5py.File(path) as file:
        return file[name].id.get_chunk_info(0)


@settings(max_examples=60)
@given(st.randoms(use_true_random=True))
def test_any_flipped_bit_is_detected(reference_path, tmp_path_factory, random):
    data = bytearray(reference_path.read_bytes())
    data[random.randrange(data.rindex(b"\nspreadlayer crc32"))] ^= 1 << random.randrange(8)
    (path := tmp_path_factory.getbasetemp() / "flipped.h5").write_bytes(data)
    with pytest.raises(CorruptFileError, match="remove it and simulate again"):
        read_run_state(path, verify=True)


@pytest.mark.parametrize("duration", [0.002, 0.003])
def test_zeroed_chunk_is_rejected_on_resume_and_as_parent(
    reference_path, path, tmp_path_factory, duration
):
    """HDF5's Fletcher-32 checksum accepts a chunk of zeros."""
    chunk, data = (
        get_first_chunk(reference_path, "series/mass"),
        bytearray(reference_path.read_bytes()),
    )
    data[chunk.byte_offset : chunk.byte_offset + chunk.size] = bytes(chunk.size)
    path.write_bytes(data)
    with pytest.raises(CorruptFileError, match="checksum mismatch"):
        simulate(make_small_parameters(duration=duration), path)
    with pytest.raises(CorruptFileError, match="checksum mismatch"):
        simulate(
            make_small_parameters(duration=0.003),
            tmp_path_factory.mktemp("child") / "a.h5",
            start_from=path,
        )
    assert (list(path.parent.iterdir()), path.read_bytes()) == ([path], data)


@pytest.mark.parametrize("released_path", RELEASED_PATHS, ids=["format 1", "format 2"])
@pytest.mark.parametrize("name", ["lightcurves/L_90", "profiles/flux", "restart/state"])
def test_file_without_trailer_is_verified_by_hdf5_checksums(path, released_path, name):
    shutil.copy(released_path, path)
    state = read_run_state(path, verify=True)
    assert (state.status, state.solver_digests) == ("complete", ("unknown",))
    flip_byte(path, get_first_chunk(path, name).byte_offset + 3)
    with pytest.raises(CorruptFileError, match="remove it and simulate again"):
        read_run_state(path, verify=True)


def test_attribute_added_with_hdf5_is_not_corruption(reference_path, path):
    shutil.copy(reference_path, path)
    with h5py.File(path, "r+") as file:
        file.attrs["note"] = 1
    assert read_run_state(path, verify=True).status == "complete"


class SimulatedKill(BaseException):
    pass


def kill_at_completion(parameters, path, module, name):
    """Abort a run at the second call of `module.name`, which happens at completion."""
    original, calls = getattr(module, name), iter([True, False])

    def raise_on_second_call(*arguments):
        if not next(calls):
            raise SimulatedKill
        original(*arguments)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(SimulatedKill):
        patch.setattr(module, name, raise_on_second_call)
        simulate(parameters, path)


LAST_WRITE, CLEANUP = (writer, "write_run_file"), (checkpoint, "remove_checkpoint_directory")


@pytest.mark.parametrize(
    ("values", "kill_point", "corrupt_file"),
    [
        ({"duration": 2e-4}, LAST_WRITE, lambda path: os.truncate(path, 0)),
        ({"duration": 2e-4}, LAST_WRITE, lambda path: os.truncate(path, 5000)),
        ({"duration": 2e-4}, CLEANUP, lambda p: flip_byte(p, get_first_chunk(p, "ends/time")[2])),
        (UNSTABLE, LAST_WRITE, lambda path: os.truncate(path, 5000)),
    ],
)
def test_run_killed_at_completion_is_rebuilt(tmp_path, path, values, kill_point, corrupt_file):
    parameters, reference = make_small_parameters(**values), tmp_path / "reference.h5"
    kill_at_completion(parameters, path, *kill_point)
    corrupt_file(path)
    assert read_run_state(path, verify=True).status == "partial"
    assert simulate(parameters, path) == simulate(parameters, reference)
    assert_same_run(path, reference)
    with h5py.File(path) as file:
        assert len(file["ends/time"]) == 1
    assert not checkpoint.get_checkpoint_directory(path).exists()


@pytest.mark.parametrize("with_checkpoints", [False, True])
def test_format_2_run_resumes_from_last_sample(tmp_path, caplog, with_checkpoints):
    runs = shutil.copytree(DATA / "format2-campaign/out/runs", tmp_path / "runs")
    (path,) = runs.glob("mdot1e-3*.h5")
    if not with_checkpoints:
        shutil.rmtree(checkpoint.get_checkpoint_directory(path))
    with open_run(path) as run:
        parameters, stored_moments = (
            run.parameters.model_copy(update={"duration": 6e-4}),
            run.moments(),
        )
    assert (len(stored_moments), parameters.run_id) == (8 if with_checkpoints else 5, path.stem)
    state = simulate(parameters, path)
    assert (state.status, state.solver_digests[0]) == ("complete", "unknown")
    assert "solver digest unknown" in caplog.text
    simulate(parameters, tmp_path / "fresh.h5")
    with open_run(path) as resumed, open_run(tmp_path / "fresh.h5") as fresh:
        assert (resumed.moments(0, len(stored_moments)) == stored_moments).all()
        assert resumed.lightcurve(45) == pytest.approx(fresh.lightcurve(45), rel=1e-4)


def test_file_that_a_writer_did_not_close_is_not_reported_as_corrupt(reference_path, path):
    edited_path = shutil.copy(reference_path, path.with_name("edited.h5"))
    with h5py.File(edited_path, "a"):
        shutil.copy(edited_path, path)  # the bytes that a killed process leaves
    content = path.read_bytes()
    with pytest.raises(SpreadlayerError, match=r"open for writing.*h5clear -s") as error:
        read_run_state(path, verify=True)
    assert "remove" not in str(error.value)
    with pytest.raises(SpreadlayerError, match="open for writing"):
        simulate(make_small_parameters(duration=0.003), path)
    assert path.read_bytes() == content
