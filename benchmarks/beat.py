"""Is the light curve's m = 1 oscillation a beat of waves of high azimuthal order?

    python benchmarks/beat.py RUN.h5 ... [--figure beat.png]

A run needs snapshots at most 0.2 ms apart for the frequencies, and about 100 of them after 0.1 s
for the rest. For each run this prints

- the frequency of the m = 1 part of the light curve from 60°;
- the strongest waves, and the difference in frequency between neighbouring orders;
- the fraction of that light curve's variance that products of neighbouring orders predict, by
  two-fold cross-validation. Shifting one factor of each product in time gives the null score;
- the fastest modes of the time-averaged flow. Of the orders up to 12, none grows at 1e-8
  solMass/yr, and 5, 6 and 9 to 12 do at 2e-8.

The runs of docs/stability.md are made like this, with mdot=2e-8, and with
equations=complete and resolution=128:

    spreadlayer run -o 1e-8.h5 --set mdot=1e-8 --set resolution=96 --set duration=0.3 \\
        --set equations=paper --set sample_interval=1e-4 --set snapshot_interval=2e-4
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from spreadlayer.core import open_run
from spreadlayer.core.constants import C
from spreadlayer.core.numerics.maps import compute_fluid_maps
from spreadlayer.core.numerics.sphere import Sphere
from spreadlayer.core.stability.search import SYMMETRIES, ModeSearch
from spreadlayer.core.stability.steady_state import extract_star_parameters
from spreadlayer.core.stability.zonal_layer import ZonalLayer

Complex = NDArray[np.complex128]

START_S, OBSERVER_DEG = 0.1, 60
#: The orders whose products are fitted, and the maximum number of snapshots in the mean flow.
ORDERS, MAX_MEAN_SNAPSHOTS = range(3, 15), 150
#: Spectra are smoothed over this many Hz.
SMOOTHING_HZ = 25


@dataclass(frozen=True)
class Waves:
    """Complex amplitudes against time, which vary as exp(−2πift)."""

    mdot: float
    time: NDArray[np.float64]
    #: The m = 1 part of the light curve.
    lightcurve: Complex
    #: The leading principal component of √Σ for each order and symmetry.
    amplitudes: dict[tuple[int, int], Complex]
    mean_layer: ZonalLayer


def read_waves(path: Path) -> Waves:
    with open_run(path) as run:
        parameters, sphere = run.parameters, Sphere(run.parameters.resolution)
        rows = np.flatnonzero(run.snapshot_time >= run.snapshot_time[0] + START_S)
        time, snapshots = run.snapshot_time[rows], [run.snapshot(int(i)) for i in rows]
    theta, phi = sphere.build_mesh()
    observer_angle = np.radians(OBSERVER_DEG)
    projection = np.maximum(
        np.cos(observer_angle) * np.cos(theta)
        + np.sin(observer_angle) * np.sin(theta) * np.cos(phi),
        0,
    )
    response = np.fft.rfft(projection)[:, 1].real * sphere.weights
    lightcurve = [
        np.fft.rfft(sphere.synthesise_scalar(s["sqrt_flux"]) ** 2)[:, 1] @ response
        for s in snapshots
    ]

    sqrt_sigma, amplitudes = np.array([s["sqrt_sigma"] for s in snapshots]), {}
    for m in ORDERS:
        for sign in SYMMETRIES.values():
            coefficients = sqrt_sigma[:, (sphere.m == m) & ((-1) ** (sphere.l + m) == sign)]
            left_vectors, singular_values, _ = np.linalg.svd(coefficients, full_matrices=False)
            amplitudes[m, sign] = left_vectors[:, 0] * singular_values[0]

    maps = [
        compute_fluid_maps(parameters, sphere, s)
        for s in snapshots[:: 1 + len(rows) // MAX_MEAN_SNAPSHOTS]
    ]
    sigma, pressure = (np.mean([f[k] for f in maps], axis=(0, 2)) for k in ("sigma", "pressure"))
    v_theta, v_phi = (
        np.mean([f["sigma"] * f[k] for f in maps], axis=(0, 2)) / sigma / C
        for k in ("v_theta", "v_phi")
    )
    flow = sigma / parameters.sigma0, pressure / parameters.sigma0 / C**2, v_theta, v_phi
    mean_layer = ZonalLayer.from_flow(extract_star_parameters(parameters), sphere.colatitude, flow)
    return Waves(parameters.mdot, time, np.array(lightcurve), amplitudes, mean_layer)


def compute_beats(waves: Waves, shift: int = 0) -> Complex:
    """Return a(m + 1) · conj(a(m)) for each order, with a(m) delayed by `shift` snapshots."""
    a = waves.amplitudes
    pairs = [(m, sign) for m in ORDERS[:-1] for sign in SYMMETRIES.values()]
    return np.array([a[m + 1, s] * np.roll(a[m, s], shift).conj() for m, s in pairs]).T


def predict_lightcurve(lightcurve: Complex, beats: Complex, fold_count: int = 2) -> Complex:
    """Predict each of `fold_count` time segments from `beats`, fitted on the other segments."""
    indices, pieces = np.arange(len(lightcurve)), []
    for part in np.array_split(indices, fold_count):
        training = np.setdiff1d(indices, part)
        pieces.append(beats[part] @ np.linalg.lstsq(beats[training], lightcurve[training])[0])
    return np.concatenate(pieces)


def compute_explained_variance(lightcurve: Complex, beats: Complex, fold_count: int = 2) -> float:
    """Return the cross-validated fraction of explained variance; about 0 or less by chance."""
    return float(
        1
        - np.var(lightcurve - predict_lightcurve(lightcurve, beats, fold_count))
        / np.var(lightcurve)
    )


def compute_spectrum(
    time: NDArray[np.float64], series: Complex, near_hz: float
) -> tuple[NDArray, NDArray]:
    """Frequency and smoothed power, within the alias that is centred on `near_hz`."""
    count, step = len(time), float(np.median(np.diff(time)))
    offset = np.fft.fftshift(np.fft.fftfreq(count, step))
    demodulated = series * np.exp(2j * np.pi * near_hz * time)
    kernel = np.hanning(2 * round(SMOOTHING_HZ * count * step) + 1)
    power = np.fft.fftshift(np.abs(np.fft.ifft(demodulated)) ** 2)
    return near_hz + offset, np.convolve(power, kernel / kernel.sum(), "same")


def compute_centroid(time: NDArray[np.float64], series: Complex, near_hz: float) -> float:
    """The mean frequency of the power that is above half of the peak's."""
    frequency, power = compute_spectrum(time, series, near_hz)
    return float(np.average(frequency, weights=power * (power > power.max() / 2)))


def print_summary(waves: Waves) -> None:
    a, time, lightcurve = waves.amplitudes, waves.time, waves.lightcurve
    print(
        f"{waves.mdot:g} solMass/yr, {waves.mean_layer.parameters.equations}, {len(time)} snapshots"
    )
    m, sign = max((key for key in a if key[0] < ORDERS[-1]), key=lambda key: np.var(a[key]))
    print(f"  the strongest wave has m = {m} and symmetry {sign:+d}")
    if np.median(np.diff(time)) < 2.1e-4:
        print(f"  m = 1 light: {compute_centroid(time, lightcurve, 450):.0f} Hz")
        orders = range(max(m - 2, ORDERS[0]), min(m + 3, ORDERS.stop))
        frequencies = np.array([compute_centroid(time, a[k, sign], 420 * k) for k in orders])
        patterns = frequencies / orders
        print(f"  orders {list(orders)}: {frequencies.round()} Hz, patterns {patterns.round()}")
        print(f"  their mean spacing: {np.polyfit(orders, frequencies, 1)[0]:.0f} Hz")
    shifts = np.linspace(0.1, 0.9, 17) * len(time)
    null_score = max(
        compute_explained_variance(lightcurve, compute_beats(waves, int(shift))) for shift in shifts
    )
    beats = compute_beats(waves)
    best = max(compute_explained_variance(lightcurve, beats[:, [k]]) for k in range(beats.shape[1]))
    two_fold, ten_fold = (compute_explained_variance(lightcurve, beats, k) for k in (2, 10))
    print(f"  predicted: {two_fold:.0%}; by one pair {best:.0%}; null score {null_score:.0%}")
    print(f"  predicted with ten-fold cross-validation: {ten_fold:.0%}")
    eighths = [
        round(float(np.std(part) / np.std(lightcurve)), 2) for part in np.array_split(lightcurve, 8)
    ]
    print(f"  the light curve's amplitude in each eighth of the time: {eighths}")
    search = ModeSearch(waves.mean_layer)
    for symmetry in SYMMETRIES:
        modes = filter(None, (search.find_fastest_mode(k, symmetry) for k in range(1, 13)))
        cells = (
            f"{mode.m}: {mode.growth_per_s:.0f}/s {mode.frequency_hz:.0f} Hz" for mode in modes
        )
        print(f"  mean flow, {symmetry}: {', '.join(cells)}")


def draw_figure(runs: list[Waves], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.1, 2.1 * len(runs)), layout="constrained")
    rows = figure.subplots(len(runs), 2, squeeze=False, sharex="col")
    for (left, right), waves in zip(rows, runs, strict=True):
        in_view, scale = waves.time > waves.time[-1] - 0.04, np.std(waves.lightcurve)
        curves = {
            "m = 1 light": waves.lightcurve,
            "from beats": predict_lightcurve(waves.lightcurve, compute_beats(waves)),
        }
        for (label, curve), style in zip(curves.items(), ("k-", "C1--"), strict=True):
            left.plot(1e3 * waves.time[in_view], curve.real[in_view] / scale, style, lw=0.9)
            frequency, power = compute_spectrum(waves.time, curve / scale, 450)
            right.plot(frequency, power * np.ptp(waves.time), style, lw=0.9, label=label)
        left.set(ylabel="Light curve / rms")
        left.set_title(f"{waves.mdot:g} M☉/yr", loc="left", size=9)
        right.set(xlim=(200, 700), ylim=(0, None), ylabel="Power, 1/Hz")
    rows[0, 1].legend(frameon=False, fontsize=8)
    rows[-1, 0].set_xlabel("Time, ms")
    rows[-1, 1].set_xlabel("Frequency, Hz")
    figure.savefig(path, dpi=130)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", type=Path, nargs="+")
    parser.add_argument("--figure", type=Path)
    options = parser.parse_args()
    runs = [read_waves(path) for path in options.runs]
    for waves in runs:
        print_summary(waves)
    if options.figure:
        draw_figure(runs, options.figure)


if __name__ == "__main__":
    main()
