"""Time the solver against a build of the last release, in one run. Use an idle machine.

    python benchmarks/speed.py CACHE_DIRECTORY [layers] [threads] [clang] [jet --dinosaur PYTHON]

The directory keeps the builds and the spun-up runs, which take about 3 minutes to make. Each case
extends such a run, with its usual output. The builds take turns of a quarter of a second, because
the speed of a shared machine drifts. `clang` needs Clang with OpenMP, and `jet` a Python that has
the package `dinosaur`.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

REPOSITORY = Path(__file__).parents[1]
RELEASE_COMMIT = "757be25"

STEADY = {
    "equations": "complete", "sigma0": 1e4, "drag_coefficient": 1e-4, "depletion_time": 0.03,
    "keep_background": True, "turn_on": 0.01, "sample_interval": 1e-4, "longitude_ratio": 1.25,
}  # fmt: skip
#: Each layer's parameters, and the time in s until which it is spun up at each resolution.
LAYERS: dict[str, tuple[dict[str, Any], dict[int, float]]] = {
    "low": (STEADY | {"mdot": 1e-8}, {48: 0.1, 128: 0.12, 256: 0.126}),
    "high": (STEADY | {"mdot": 3e-8}, {48: 0.1, 128: 0.12, 192: 0.126, 256: 0.13}),
    "tilted": (STEADY | {"mdot": 3e-8, "sigma0": 3e3, "inclination": 20}, {48: 0.08, 128: 0.09}),
    "3LR": ({"mdot": 1e-3, "sigma0": 1e8}, {48: 0.1, 128: 0.11}),
}
#: The cases of each comparison: a layer, a resolution, and the simulated ms that are timed.
RELEASE_CASES = [
    ("low", 128, 60), ("high", 128, 50), ("low", 256, 12), ("high", 256, 8), ("tilted", 128, 20),
    ("3LR", 128, 20),
]  # fmt: skip
THREAD_CASES = [("high", 128, 20), ("high", 192, 10), ("low", 256, 10), ("high", 256, 4)]
CLANG_CASES = [("high", 128, 25), ("tilted", 128, 8), ("3LR", 128, 10)]
JET_REPEATS = 3


def build_package(directory: Path, commit: str | None = None, compiler: str | None = None) -> Path:
    """Build `commit` once, or else the working tree. Return the directory for PYTHONPATH."""
    library, source = directory / "lib", directory if commit else REPOSITORY
    if commit and library.exists():
        return library
    directory.mkdir(parents=True, exist_ok=True)
    if commit:
        archive = subprocess.check_output(["git", "-C", REPOSITORY, "archive", commit])
        subprocess.run(["tar", "-x", "-C", directory], input=archive, check=True)
    environment = os.environ | ({"CC": compiler} if compiler else {})
    options = ["--build-lib", library, "--build-temp", directory / "temp"]
    command = [sys.executable, "setup.py", "--quiet", "build", *options]
    subprocess.run(command, cwd=source, env=environment, check=True, stdout=subprocess.DEVNULL)
    return library


def start_worker(library: Path | None, **options: Any) -> subprocess.Popen[str]:
    """Start a run with the build in `library`, or else with the installed one."""
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": str(library or "")}
    argument = json.dumps(options, default=str)
    command = [sys.executable, "-P", Path(__file__).with_name("speed_worker.py"), argument]
    pipe = subprocess.PIPE
    return subprocess.Popen(command, env=environment, stdin=pipe, stdout=pipe, text=True)


def spin_up_layer(cache: Path, release: Path, layer: str, resolution: int) -> dict[str, Any]:
    """Return the worker's options for a run of the release, which every build can extend."""
    values, durations = LAYERS[layer]
    values = values | {"resolution": resolution, "duration": durations[resolution], "tracer": False}
    options = {"values": values, "path": cache / f"{layer}-{resolution}.h5"}
    if coarser := [n for n in durations if n < resolution]:
        options["start_from"] = spin_up_layer(cache, release, layer, max(coarser))["path"]
    marker = cache / f"{layer}-{resolution}.complete"
    if not marker.exists():
        with start_worker(release, **options) as worker:
            if worker.wait():
                raise SystemExit(f"the spin-up of {layer} at {resolution} latitudes failed")
        marker.touch()
    return options


def time_builds(
    run: dict[str, Any], milliseconds: float, builds: Sequence[tuple[Path | None, int]]
) -> np.ndarray:
    """Extend `run` with each library and thread count in turns.

    Return a row for each: the CPU and wall seconds per simulated ms, and the peak memory in MB.
    """

    def read_clocks(worker: subprocess.Popen[str]) -> list[float]:
        assert worker.stdout
        if not (line := worker.stdout.readline()):
            raise SystemExit(f"the extension of {run['path']} ended early")
        return [float(word) for word in line.split()]

    with ExitStack() as stack:
        directory, workers = Path(stack.enter_context(tempfile.TemporaryDirectory())), []
        for index, (library, threads) in enumerate(builds):
            path = shutil.copy(run["path"], directory / f"{index}.h5")
            changes = {"values": run["values"] | {"duration": 1.0}, "path": path}
            worker = start_worker(library, **run | changes, threads=threads, is_paced=True)
            workers.append(stack.enter_context(worker))
        first = np.array([read_clocks(worker) for worker in workers])
        last = first.copy()
        while (elapsed := 1e3 * (last - first)[:, 0]).min() < milliseconds:
            worker = workers[elapsed.argmin()]
            print(file=worker.stdin, flush=True)
            last[elapsed.argmin()] = read_clocks(worker)
    return np.column_stack([(last - first)[:, 1:3] / elapsed[:, None], last[:, 3]])


def report_jet(dinosaur_python: str) -> None:
    """Time both codes in turn on one core, and compare their waves with those of Dedalus."""
    sys.path.append(str(REPOSITORY / "tests"))
    import galewsky
    from layers import record_time_series

    from spreadlayer.core.numerics.maps import compute_velocity

    def measure_wave_energy(solver: Any) -> float:
        v_theta = compute_velocity(solver.sphere, solver.compute_snapshot())[0] / galewsky.SPEED
        return float((solver.sphere.weights @ v_theta**2).sum() / (4 * np.pi))

    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    results: dict[str, list[Any]] = {"spreadlayer": [], "Dinosaur": []}
    with tempfile.TemporaryDirectory() as directory:
        values = galewsky.write_initial_state(Path(directory))
        np.savez(path := Path(directory, "planet.npz"), **galewsky.compute_planet_fields())
        command = [dinosaur_python, Path(__file__).with_name("dinosaur_jet.py"), path]
        for _ in range(JET_REPEATS):
            start = time.process_time()
            _, energies = record_time_series(measure_wave_energy, **values, resolution=128)
            results["spreadlayer"].append((time.process_time() - start, energies))
            results["Dinosaur"].append(json.loads(subprocess.check_output(command)))
    for name, repeats in results.items():
        ratios = [repeats[0][1][hours // 12] / value for hours, value in galewsky.DEDALUS.items()]
        print(
            f"jet, {name}: {', '.join(f'{seconds:.2f}' for seconds, _ in repeats)} CPU-s;"
            f" wave energy {min(ratios):.3f} to {max(ratios):.3f} of Dedalus's"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cache_directory", type=Path)
    parser.add_argument("parts", nargs="*", choices=["layers", "threads", "clang", "jet"])
    parser.add_argument("--dinosaur", default=sys.executable, help="a Python that has Dinosaur")
    parser.add_argument("--scale", type=float, default=1.0, help="factor on the timed spans")
    options = parser.parse_args()
    cache, parts = options.cache_directory.resolve(), options.parts or ["layers", "threads"]
    release = build_package(cache / "release", RELEASE_COMMIT)

    comparisons: list[tuple[str, list[Any], Any]] = []
    if "layers" in parts:
        comparisons.append(("release, installed", RELEASE_CASES, [(release, 1), (None, 1)]))
    if "threads" in parts:
        comparisons.append(("1 thread, 2 threads", THREAD_CASES, [(None, 1), (None, 2)]))
    if "clang" in parts:
        clang = build_package(cache / "clang", compiler="clang")
        comparisons.append(("installed, Clang", CLANG_CASES, [(None, 1), (clang, 1)]))
    for title, cases, builds in comparisons:
        print(f"{title}, and their ratio: CPU s per ms | wall s per ms | peak memory, MB")
        for layer, resolution, milliseconds in cases:
            run = spin_up_layer(cache, release, layer, resolution)
            columns = time_builds(run, options.scale * milliseconds, builds).T
            cells = (f"{a:7.3f} {b:7.3f} {b / a:5.2f}" for a, b in columns)
            print(f"{layer:>7} {resolution}", *cells, sep=" | ", flush=True)
    if "jet" in parts:
        report_jet(options.dinosaur)


if __name__ == "__main__":
    main()
