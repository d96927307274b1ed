"""The onset of instability and the pattern speed, against the spin and the free parameters.

    python benchmarks/onset_map.py docs/tables/stability-map.csv

Each row is the standard layer under the complete equations, with one change and one spin. It gives
the onset, and the fastest mode with m up to 28 at twice that rate, or at the row's own rate if it
names one. All take about 10 CPU-minutes.
"""

import argparse
import csv
from concurrent.futures import ProcessPoolExecutor
from itertools import takewhile
from pathlib import Path
from typing import Any

from spreadlayer.core import Parameters
from spreadlayer.core.stability.analysis import find_onset
from spreadlayer.core.stability.search import ModeSearch
from spreadlayer.core.stability.steady_state import NoSteadyLayerError, solve_steady_layer

STANDARD = {"model": "steady", "mdot": 1e-8}
SPINS_HZ = (11, 200, 333, 500, 716)
#: These are tried at the lowest and the highest spin.
CHANGES: tuple[dict[str, float], ...] = (
    {"drag_coefficient": 1e-5},
    {"drag_coefficient": 1e-3},
    {"sigma0": 3e3},
    {"sigma0": 1e6},
    {"belt_width": 0.03},
    {"belt_width": 0.3},
    {"depletion_time": 3.0},
)
#: These are evaluated at their own mdot, far above the onset.
HIGH_RATE_CHANGES: tuple[dict[str, float], ...] = (
    {"mdot": 2e-8},
    {"mdot": 2e-8, "drag_coefficient": 1e-5},
)
COLUMNS = (
    *("change", "spin_hz", "onset_mdot", "onset_m", "onset_pattern_hz"),
    *("m", "growth_per_s", "pattern_hz", "equator_hz", "thickness", "note"),
)
MAX_ORDER = 28


def compute_row(change: dict[str, float], spin_hz: float) -> dict[str, Any]:
    star = Parameters(**(STANDARD | change), spin_period=1 / spin_hz)
    cells: dict[str, Any] = {
        "change": " ".join(f"{name}={value:g}" for name, value in change.items()) or "none",
        "spin_hz": spin_hz,
    }
    if "mdot" in change:
        return cells | describe_fastest_mode(star)
    onset = find_onset(star)
    if onset.note or not (onset.stable and onset.unstable and onset.mode):
        return cells | {"note": onset.note}
    rate = (onset.stable + onset.unstable) / 2
    cells |= {
        "onset_mdot": rate,
        "onset_m": onset.mode.m,
        "onset_pattern_hz": onset.mode.pattern_hz,
    }
    return cells | describe_fastest_mode(star.model_copy(update={"mdot": 2 * rate}))


def describe_fastest_mode(star: Parameters) -> dict[str, Any]:
    try:
        layer = solve_steady_layer(star)
    except NoSteadyLayerError as error:
        return {"note": str(error)}
    modes = takewhile(lambda mode: mode.m <= MAX_ORDER, ModeSearch(layer).iter_modes())
    fastest = max(modes, key=lambda mode: mode.growth_per_s)
    cells = {name: getattr(fastest, name) for name in ("m", "growth_per_s", "pattern_hz")}
    return cells | {"equator_hz": layer.equator_hz, "thickness": layer.thickness}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path)
    cases = [({}, spin) for spin in SPINS_HZ]
    cases += [
        (change, spin)
        for change in CHANGES + HIGH_RATE_CHANGES
        for spin in (SPINS_HZ[0], SPINS_HZ[-1])
    ]
    with parser.parse_args().output.open("w", newline="") as file, ProcessPoolExecutor() as pool:
        writer = csv.DictWriter(file, COLUMNS, lineterminator="\n")
        writer.writeheader()
        for cells in pool.map(compute_row, *zip(*cases, strict=True)):
            writer.writerow(
                {k: f"{v:.4g}" if isinstance(v, float) else v for k, v in cells.items()}
            )
            file.flush()


if __name__ == "__main__":
    main()
