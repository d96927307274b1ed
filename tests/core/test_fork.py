"""`simulate` in a process that was forked after OpenMP had started its threads."""

import subprocess
import sys

from small_runs import assert_same_run

from spreadlayer.core import open_run

SCRIPT = """
import os, signal
from spreadlayer.core import Parameters, simulate

parameters = Parameters(resolution=16, duration="0.1 ms")
simulate(parameters, "parent.h5", threads=2)
if os.fork() == 0:
    signal.alarm(60)  # terminates a deadlocked child
    simulate(parameters, "child.h5", threads=2)
    os._exit(0)
simulate(parameters, "parent-again.h5", threads=2)
raise SystemExit(os.waitstatus_to_exitcode(os.wait()[1]))
"""


def test_forked_child_keeps_its_threads_and_gives_the_same_result(tmp_path):
    command = [sys.executable, "-c", SCRIPT]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    with open_run(tmp_path / "parent.h5") as parent, open_run(tmp_path / "child.h5") as child:
        assert (parent.cost["threads"], child.cost["threads"]) == (2, 2)
        assert child.lightcurve(45).tolist() == parent.lightcurve(45).tolist()
    assert_same_run(tmp_path / "parent-again.h5", tmp_path / "parent.h5")
