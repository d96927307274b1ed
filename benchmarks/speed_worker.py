"""One run of benchmarks/speed.py, in whichever build of spreadlayer is on PYTHONPATH.

The argument is a JSON object with the `values` of the parameters and the options of `simulate`.
With `is_paced`, the run prints its clocks at each progress report, and waits for a line of input.
"""

import json
import os
import resource
import sys
import time
from typing import Any

from spreadlayer.core import Parameters, simulate

TURN_SECONDS = 0.2
turn_start, wall_seconds = time.monotonic(), 0.0


def report_clocks(progress: Any) -> None:
    """End the turn if it has lasted `TURN_SECONDS`. A report also follows each wait at once."""
    global turn_start, wall_seconds
    if (seconds := time.monotonic() - turn_start) < TURN_SECONDS and wall_seconds:
        return
    wall_seconds += seconds
    memory_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(progress.time, time.process_time(), wall_seconds, memory_mb, flush=True)
    if not sys.stdin.readline():
        os._exit(0)
    turn_start = time.monotonic()


if __name__ == "__main__":
    options = json.loads(sys.argv[1])
    progress = report_clocks if options.pop("is_paced", False) else None
    state = simulate(Parameters(**options.pop("values")), progress=progress, **options)
    sys.exit(state.status != "complete")
