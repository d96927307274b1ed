"""Statistics and speed of the peak finder on seeded curves: `python benchmarks/peaks.py`.

docs/timing.md gives the main figures. Twin peaks 300 Hz apart are both found in 98% of windows if
they are 10 Hz wide, and in 62% if 50 Hz wide. A tone of only six cycles can measure 0.3 bins wide.
"""

import argparse
import time

from peak_trials import (
    NULL_CURVES,
    SIGNALS,
    measure_false_positive_rate,
    measure_recovery,
    measure_twin_detection_rate,
)
from threadpoolctl import threadpool_limits


def main() -> None:
    """Print three Markdown tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=500, help="per signal; twice that of noise")
    parser.add_argument("--window", type=float, default=0.025, help="in s")
    parser.add_argument("--seed", type=int, default=100)
    options = parser.parse_args()
    trials, window, seed = options.trials, options.window, options.seed

    print("| Signal | Found | Within 1σ | Within 2σ | Error, Hz | Width, Hz | CPU, ms |")
    print("|---" * 7 + "|")
    for i, name in enumerate(SIGNALS):
        start = time.process_time()
        result = measure_recovery(name, trials, window, seed + i)
        cpu_ms = (time.process_time() - start) / trials * 1e3
        print(
            f"| {name} | {result.found:.1%} | {result.within_one:.0%} | {result.within_two:.0%} "
            f"| {result.error:.2g} | {result.fwhm:.3g} | {cpu_ms:.1f} |"
        )
    print("\n| No signal | Windows with a detection |\n|---|---|")
    for i, name in enumerate(NULL_CURVES):
        print(f"| {name} | {measure_false_positive_rate(name, 2 * trials, window, seed + i):.2%} |")
    print("\n| Width of twins, Hz | Both found |\n|---|---|")
    for i, fwhm in enumerate((0, 10, 50)):
        print(
            f"| {fwhm} | {measure_twin_detection_rate(fwhm, trials // 4, window, seed + i):.0%} |"
        )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
