"""CPU time and memory of `gather` on many measured runs: `python benchmarks/gather.py`.

One steady layer is simulated and measured. Its measurement is copied under the id of every run,
with values that are scaled by rate and resolution, so that each point has limits to extrapolate.
"""

import argparse
import copy
import json
import random
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from spreadlayer.core import Parameters, simulate
from spreadlayer.sweep import load_campaign
from spreadlayer.sweep.catalogue.caching import get_measurement_path, load_or_measure_run
from spreadlayer.sweep.io.cache import store_cached
from spreadlayer.sweep.launch.completion_markers import CompletionMarkerStore
from spreadlayer.sweep.launch.job_plan import JobPlan

CAMPAIGN = """\
output: {output}
model: steady
grid:
  mdot: {{from: 1e-9, to: 3e-8, count: {points}}}
  resolution: {resolutions}
fixed:
  duration: 0.2
observers: [0, 60]
"""
SIMULATED_MDOT, SIMULATED_RESOLUTION = 2e-8, 48


def scale_measurement(measurement: dict[str, Any], parameters: Parameters) -> dict[str, Any]:
    """Return a copy with L ∝ mdot and f ∝ mdot^0.1 (1 + 4/resolution), both with noise."""
    scaled, rng = copy.deepcopy(measurement), random.Random(parameters.run_id)
    scaled["run_id"], ratio = parameters.run_id, parameters.mdot / SIMULATED_MDOT
    scaled["rows"]["mdot"] = [parameters.mdot for _ in scaled["rows"]["mdot"]]
    for row in scaled["steady"]:
        row |= {"mdot": parameters.mdot, "solution_digest": parameters.run_id}
        shift = ratio**0.1 * (1 + 4 / parameters.resolution) * rng.gauss(1, 0.01)
        factors = {"peak_hz": shift, "fundamental_hz": shift, "rms": rng.gauss(1, 0.1)}
        factors |= {"luminosity_erg_s": ratio * rng.gauss(1, 0.002), "luminosity_err_erg_s": ratio}
        row |= {name: row[name] * factor for name, factor in factors.items() if row.get(name)}
    return scaled


def prepare_campaign(source: Path) -> None:
    """Fill the output directory as a sweep does before it gathers, and time one measurement."""
    campaign, run_file = load_campaign(source), source.with_name("run.h5")
    first = campaign.runs[0].parameters
    simulate(first.replace(mdot=SIMULATED_MDOT, resolution=SIMULATED_RESOLUTION), run_file)
    start = time.process_time()
    load_or_measure_run(
        run_file, campaign.observers, campaign.analysis, source.parent, first.duration
    )
    print(f"measuring one run: {time.process_time() - start:.2f} s of CPU")

    stored = json.loads(get_measurement_path(source.parent, run_file.stem).read_text())
    (campaign.output / "runs").mkdir(parents=True)
    markers = CompletionMarkerStore(JobPlan.from_campaign(campaign))
    for run in campaign.runs:
        campaign.run_path(run.run_id).symlink_to(run_file)
        markers.record_run(run.run_id, "complete")
        content = {k: scale_measurement(x, run.parameters) for k, x in stored["content"].items()}
        store_cached(get_measurement_path(campaign.output, run.run_id), stored["basis"], content)


def time_gather(label: str, *arguments: str | Path) -> None:
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    command = [sys.executable, "-m", "spreadlayer.sweep.cli", "gather", *arguments]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    cpu_s = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    print(f"{label}: {cpu_s:.1f} s of CPU, at most {after.ru_maxrss / 1024:.0f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=100)
    parser.add_argument("--resolutions", type=int, nargs="+", default=[48, 64, 96])
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as directory:
        source, output = Path(directory, "campaign.yaml"), Path(directory, "results")
        source.write_text(CAMPAIGN.format(output=output, **vars(options)))
        prepare_campaign(source)
        time_gather("the tables", source, "--no-report")
        time_gather("the tables and the report", source)
        time_gather("a repeated gather", source)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
