"""Photon timing on seeded counts: `python benchmarks/photons.py noise|signals|twins|speed`."""

import argparse
import gzip
import os
import shutil
import subprocess
import sys
import tempfile
from itertools import product
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from astropy.io import fits
from photon_trials import (
    DETECTORS,
    PATHS,
    STEP,
    analyse,
    false_detections,
    moving,
    poisson,
    qpo,
    wandering,
)
from threadpoolctl import threadpool_limits

RATES = (10, 100, 1000, 10_000, 100_000)
#: Name → counts/s, seconds, and the signal's frequency, width and rms.
SIGNALS = {
    "narrow QPO": (2000, 64, 830, 8.3, 0.08),
    "broad QPO": (10_000, 32, 1100, 100, 0.1),
    "pulsation": (2000, 32, 401.3, 0, 0.06),
}


def print_false_alarms(rng: np.random.Generator, options: argparse.Namespace) -> None:
    """Print the ratio of windows with a detection to windows searched, for pure noise."""
    print("| Dead time |", " | ".join(f"{rate:,} counts/s" for rate in RATES), "|")
    print("|---" * (1 + len(RATES)) + "|")
    for name in DETECTORS:
        counts_found = [
            false_detections(rng, options.trials, options.window, r, name) for r in RATES
        ]
        print(
            f"| {name} |",
            " | ".join(f"{false_count}/{count}" for count, false_count in counts_found),
            "|",
        )


def print_signal_recovery(rng: np.random.Generator, options: argparse.Namespace) -> None:
    """Print each signal's detection rate, 1σ error coverage, and median width and rms."""
    print("| Signal | Found | Frequency within 1σ | rms within 1σ | Width, Hz | rms |")
    print("|---" * 6 + "|")
    for name, (rate, seconds, hz, fwhm, rms) in SIGNALS.items():
        peaks = []
        for _ in range(options.trials):
            counts = poisson(rng, seconds, rate, qpo(rng, seconds, hz, fwhm, rms))
            rows = analyse(counts, window=seconds)
            near = rows[(rows["peak_hz"] - hz).abs() < max(fwhm, 1)]
            peaks += near[["peak_hz", "peak_err_hz", "fwhm_hz", "rms", "rms_err"]].values.tolist()
        centre, error, width, fitted_rms, rms_error = np.array(peaks).T
        print(
            f"| {name} | {len(peaks) / options.trials:.0%} "
            f"| {np.mean(abs(centre - hz) < error):.0%} "
            f"| {np.mean(abs(fitted_rms - rms) < rms_error):.0%} "
            f"| {np.median(width):.3g} of {fwhm} | {np.median(fitted_rms):.3g} of {rms} |"
        )


def print_twin_rates(rng: np.random.Generator, options: argparse.Namespace) -> None:
    """Print how many exposures have twin peaks in any window, by default and as one window.

    A line is 4 Hz wide with an rms of 0.08. Its twin is 300 Hz higher, 30 Hz wide and as strong.
    """
    print("| Lines | Path | All lines seen | Twins | Twins in one window |\n|---|---|---|---|---|")
    seconds = options.exposure
    for lines, kind in product((1, 2), PATHS):
        trials, counts_found = max(options.trials // lines**3, 1), np.zeros(3, int)
        for _ in range(trials):
            hz = moving(rng, seconds, kind)
            variation = wandering(rng, hz, 4, 0.08)
            variation += wandering(rng, hz + 300, 30, 0.08) if lines == 2 else 0
            # The significance goes as rate × √exposure: this is 1,000 to 3,000 counts/s in 600 s.
            counts = poisson(
                rng, seconds, rng.uniform(1e3, 3e3) * (600 / seconds) ** 0.5, variation
            )
            rows = analyse(counts), analyse(counts, window=seconds)
            separations = [each["twin_separation_hz"] for each in rows]
            has_twins = [
                (gap.notna() if lines == 1 else abs(gap - 300) < 60).any() for gap in separations
            ]
            counts_found += [(rows[0]["peak_rank"] == lines).any(), *has_twins]
        print(
            f"| {lines} | {kind} |",
            " | ".join(f"{n}/{trials}" for n in counts_found),
            "|",
            flush=True,
        )


def write_fits(path: Path, seed: int, seconds: int, as_events: bool) -> None:
    """Write 2,000 counts/s with a QPO in chunks of 100 s; gzip it unless `path` ends in .fits."""
    rng = np.random.default_rng(seed)
    fields = (
        [("PI", ">i2")] if as_events else [("RATE", ">f4"), ("ERROR", ">f4"), ("FRACEXP", ">f4")]
    )
    row = np.dtype([("TIME", ">f8"), *fields])
    header = fits.BinTableHDU(np.zeros(0, row), name="EVENTS" if as_events else "RATE").header
    header.update(TIMEUNIT="s", TIMEZERO=2.5e8, TIMEDEL=2.0**-20 if as_events else STEP)
    uncompressed_path = path.with_suffix(".fits")
    fits.PrimaryHDU().writeto(uncompressed_path)
    with uncompressed_path.open("r+b") as file:
        header_offset = file.seek(0, 2)
        file.write(header.tostring().encode())
        for start in range(0, seconds, 100):
            counts = poisson(rng, 100, 2000, qpo(rng, 100))
            times = start + STEP * np.arange(len(counts))
            if as_events:
                times = np.repeat(times, counts.astype(int))
                times = np.sort(times + rng.integers(128, size=len(times)) * 2.0**-20)
            rows = np.ones(len(times), row)
            rows["TIME"] = times
            if not as_events:
                rows["RATE"], rows["ERROR"] = counts / STEP, np.sqrt(counts) / STEP
            file.write(rows.tobytes())
            header["NAXIS2"] += len(rows)
        file.write(bytes(-file.tell() % 2880))
        file.seek(header_offset)
        file.write(header.tostring().encode())
    if path != uncompressed_path:
        with uncompressed_path.open("rb") as source, gzip.open(path, "wb", 1) as target:
            shutil.copyfileobj(source, target)


def print_resource_usage(rng: np.random.Generator, options: argparse.Namespace) -> None:
    """Print the CPU time and the peak memory of the whole command."""
    print("| File | Exposure, s | CPU, s | Memory, MB | Rows |\n|---|---|---|---|---|")
    for name, seconds in (
        ("curve.fits", 1000), ("curve.gz", 1000), ("events.fits", 1000),
        ("curve.fits", 10_000), ("events.fits", 10_000),
    ):  # fmt: skip
        with tempfile.TemporaryDirectory() as directory:
            path = Path(directory) / name
            # A child starts with its parent's peak memory, so another process writes the file.
            with get_context("fork").Pool(1) as pool:
                pool.apply(write_fits, (path, rng.integers(2**32), seconds, "events" in name))
            command = [sys.executable, "-m", "spreadlayer.sweep.cli", "timing", path]
            with subprocess.Popen(
                command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
            ) as job:
                rows = job.stdout.read().count(b",True,")
                usage = os.wait4(job.pid, 0)[2]
            cpu, memory = usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6
            print(f"| {name} | {seconds:,} | {cpu:.1f} | {memory:.0f} | {rows} |", flush=True)


def main() -> None:
    """Print one Markdown table."""
    tables = {
        "noise": print_false_alarms,
        "signals": print_signal_recovery,
        "twins": print_twin_rates,
        "speed": print_resource_usage,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("--trials", type=int, default=300, help="windows for each cell or signal")
    parser.add_argument("--window", type=float, default=4, help="window length for noise, in s")
    parser.add_argument("--exposure", type=float, default=40, help="exposure for twins, in s")
    parser.add_argument("--seed", type=int, default=100)
    options = parser.parse_args()
    tables[options.table](np.random.default_rng(options.seed), options)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
