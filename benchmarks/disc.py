"""The effect of occultation by the disc on real runs, and the error due to `surface_degree`.

    python benchmarks/disc.py RUN.h5 ... [--observers 30 60] [--relativistic]

The record is rebuilt from the snapshots of each run's second half, at the run's full degree, so the
runs need no stored record. The rms is that of all variability about a straight line. With
relativity, snapshots must be close enough to resolve the waves, about 0.2 ms apart.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy.signal import detrend

from spreadlayer.core import open_run
from spreadlayer.core.numerics.maps import compute_velocity
from spreadlayer.core.numerics.sphere import Sphere
from spreadlayer.core.observing import surface
from spreadlayer.core.observing.observer import Observer
from spreadlayer.core.observing.relativity.lightcurve import (
    compute_lightcurve,
    compute_lightcurve_by_order,
)


def build_records(path: Path) -> tuple:
    """Return the parameters, and the record at the run's degree and at a campaign's."""
    with open_run(path) as run:
        sphere, count = Sphere(run.parameters.resolution), len(run.snapshot_time)
        step = run.parameters.snapshot_interval
        parameters = run.parameters.model_copy(update={"sample_interval": step})
        rows = []
        for i in range(count // 2, count - 1):
            snapshot = run.snapshot(i)
            fields = dict(
                zip(("v_theta", "v_phi"), compute_velocity(sphere, snapshot), strict=True)
            )
            fields["flux"] = sphere.synthesise_scalar(snapshot["sqrt_flux"]) ** 2
            rows.append(surface.encode_surface(sphere, fields, sphere.l_max))
    return parameters, np.array(rows), np.array(rows)[..., sphere.l <= surface.DEFAULT_DEGREE]


def print_comparison(path: Path, colatitudes: list[float], relativistic: bool) -> None:
    parameters, full, truncated = build_records(path)

    def compute_mean_and_rms(
        observer: Observer, record: np.ndarray, compute_curve=compute_lightcurve
    ) -> tuple:
        curve = compute_curve(parameters, observer, lambda a, b: record[a:b], len(record))
        mean = curve.sum() / len(curve)
        return mean, detrend(curve, axis=0).std(axis=0) / mean

    for colatitude in colatitudes:
        unocculted, occulted = (
            Observer(colatitude, relativistic, disc=disc) for disc in (False, True)
        )
        (mean_luminosity, rms), (occulted_mean, occulted_rms) = (
            compute_mean_and_rms(unocculted, truncated),
            compute_mean_and_rms(occulted, truncated),
        )
        truncation_error = occulted_rms / compute_mean_and_rms(occulted, full)[1] - 1
        print(
            f"{path.stem} {occulted.label}: L x {occulted_mean / mean_luminosity:.3f}, "
            f"rms {rms:.3%} -> {occulted_rms:.3%}, {truncation_error:+.2%} from the full degree's"
        )
        if not relativistic:
            before, after = (
                compute_mean_and_rms(observer, truncated, compute_lightcurve_by_order)[1]
                for observer in (unocculted, occulted)
            )
            print("   ", *(f"m = {m}: {before[m]:.3%} -> {after[m]:.3%};" for m in range(4)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="+", type=Path)
    parser.add_argument("--observers", nargs="+", type=float, default=[30, 60, 90])
    parser.add_argument("--relativistic", action="store_true")
    arguments = parser.parse_args()
    for run_path in arguments.runs:
        print_comparison(run_path, arguments.observers, arguments.relativistic)
