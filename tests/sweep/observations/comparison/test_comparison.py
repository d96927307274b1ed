"""The comparison with observations, on mock data from families with known frequencies."""

import shlex

import numpy as np
import pandas as pd
import pytest
from comparison_recovery import measure_recovery
from synthetic_families import (
    RATES,
    SyntheticFamilies,
    compute_luminosity,
    compute_true_frequency,
    write_mock_table,
)

from spreadlayer.sweep import extrapolate_limit
from spreadlayer.sweep.cli import main
from spreadlayer.sweep.observations.comparison.statistics import compare_with_observations
from spreadlayer.sweep.observations.readers.qpos import read_qpo_table
from spreadlayer.sweep.presentation.tables.relation import TABLE

LUMINOSITIES = compute_luminosity(np.array(RATES))
MIDPOINTS = np.sqrt(LUMINOSITIES[1:] * LUMINOSITIES[:-1])


def run_comparison(families, directory, notes=None, **columns):
    results = families.write_tables(directory)
    pd.DataFrame(columns).to_csv(directory / "qpos.csv", index=False)
    observed = read_qpo_table(directory / "qpos.csv")
    return compare_with_observations(
        results[TABLE], results.steady, observed, [] if notes is None else notes
    )


def filter_rows(families, predicate=lambda row: True):
    families.rows = [row for row in families.rows if row["observer_deg"] == 70 and predicate(row)]
    return families


def run_command(*arguments):
    with pytest.raises(SystemExit) as exit_info:
        main(list(map(str, arguments)))
    return exit_info.value.code


@pytest.mark.slow
def test_true_family_is_recovered():
    recovery = measure_recovery(family_count=6, trial_count=30)
    assert recovery.family >= 0.9 and recovery.accepted >= 0.95
    assert 0.75 < recovery.chi2_per_point < 1.25


def test_chi2_matches_the_full_covariance_matrix(tmp_path):
    families = filter_rows(
        SyntheticFamilies(1, orders=[1], error=0.02), lambda row: row["mdot"] in RATES[:2]
    )
    fraction = np.array([0.1, 0.5, 0.8])
    x = LUMINOSITIES[0] * (LUMINOSITIES[1] / LUMINOSITIES[0]) ** fraction
    low, high = compute_true_frequency(1, LUMINOSITIES[:2])
    slope = np.log(high / low) / np.log(LUMINOSITIES[1] / LUMINOSITIES[0])
    residual = np.array([0.03, -0.01, 0.04])
    hz = low * (high / low) ** fraction * np.exp(residual)
    row = run_comparison(
        families, tmp_path, L=x, L_err_minus=0.02 * x, L_err_plus=0.1 * x,
        freq=hz, freq_err_minus=0.01 * hz, freq_err_plus=0.005 * hz,
    ).iloc[0]  # fmt: skip
    weights = np.column_stack([1 - fraction, fraction])
    point_errors = np.hypot([0.01, 0.005, 0.01], slope * np.array([0.1, 0.02, 0.1]))
    model_covariance = weights @ weights.T + np.diag(fraction * (1 - fraction))
    covariance = np.diag(point_errors**2) + (0.02**2 + (slope * 1e-3) ** 2) * model_covariance
    assert row["chi2"] == pytest.approx(residual @ np.linalg.solve(covariance, residual))
    assert row["residual_hz"] == pytest.approx(np.sqrt(np.mean((hz - hz / np.exp(residual)) ** 2)))


@pytest.mark.parametrize(("coarse", "fits"), [(1.0, False), (0.95, True)])
def test_grid_change_contributes_to_the_model_error(tmp_path, coarse, fits):
    families = filter_rows(SyntheticFamilies(1, resolutions=(64, 96), orders=[1]))
    for row in families.select_rows(resolution=64):
        row["peak_hz"] *= coarse
    table = run_comparison(
        families,
        tmp_path,
        L=MIDPOINTS,
        freq=1.04 * compute_true_frequency(1, MIDPOINTS),
        freq_err=1,
    )
    assert list(table["fits"]) == [fits]


def test_common_offset_is_detected_among_many_points(tmp_path):
    x = np.geomspace(LUMINOSITIES[0], LUMINOSITIES[-1], 3000)
    hz = compute_true_frequency(1, x) + 3 * np.random.default_rng(0).normal(size=x.size)
    families = filter_rows(SyntheticFamilies(2, orders=[1]))
    for row in families.select_rows(true_family=2):
        row["peak_hz"] = 1.02 * compute_true_frequency(1, row["luminosity_erg_s"])
    table = run_comparison(families, tmp_path, L=x, freq=hz, freq_err=3)
    assert table["chi2"].max() < 3100 and list(table["fits"]) == [True, False]


def test_precise_fitting_model_ranks_above_one_with_large_errors(tmp_path):
    families = filter_rows(SyntheticFamilies(2, orders=[1]))
    for row in families.select_rows(true_family=1):
        row["peak_err_hz"] *= 100
    hz = compute_true_frequency(2, MIDPOINTS) + np.array([3, -3, 3, -3])
    table = run_comparison(families, tmp_path, L=MIDPOINTS, freq=hz, freq_err=3)
    assert list(table["family"]) == [2, 1] and table["chi2"].is_monotonic_decreasing


def test_model_is_not_extrapolated_or_interpolated_across_gaps(tmp_path):
    families = SyntheticFamilies(3, orders=[1])
    families.remove_peaks(true_family=2, mdot=RATES[2])
    for row in families.select_rows(true_family=3, mdot=RATES[-1]):
        row["trusted"] = False
    x = np.array([0.98 * LUMINOSITIES[0], *MIDPOINTS, 1.02 * LUMINOSITIES[-1]])
    table = run_comparison(filter_rows(families), tmp_path, L=x, freq=compute_true_frequency(1, x))
    assert dict(zip(table["family"], table["points"], strict=True)) == {1: 4, 2: 2, 3: 3}
    assert set(table["observed_points"]) == {6}


def test_exact_fit_of_one_point_ranks_below_a_poor_fit_of_all_points(tmp_path):
    families = filter_rows(
        SyntheticFamilies(3, orders=[1]),
        lambda row: row["true_family"] == 2 or row["mdot"] in RATES[:2],
    )
    families.remove_peaks(true_family=3)
    table = run_comparison(
        families, tmp_path, L=MIDPOINTS, freq=compute_true_frequency(1, MIDPOINTS), freq_err=1
    )
    assert table[["family", "points"]].to_numpy().tolist() == [[2, 4], [1, 1], [3, 0]]
    assert table["chi2"][1] < 1 and table["chi2"][0] > 100 and not table["fits"].any()


def test_twin_qpos_match_two_modes_of_one_family(tmp_path):
    families = filter_rows(SyntheticFamilies(2))
    for row in families.select_rows(
        true_family=1, azimuthal_m=1
    ):  # lower QPO of family 2, smaller error
        row |= {"peak_hz": compute_true_frequency(2, row["luminosity_erg_s"]), "peak_err_hz": 0.01}
    upper = np.where([True, True, True, False], compute_true_frequency(2, MIDPOINTS, 2), np.nan)
    twins = {
        "lower": compute_true_frequency(2, MIDPOINTS),
        "lower_err": 1,
        "upper": upper,
        "upper_err": 1,
    }
    table = run_comparison(families, tmp_path, L=MIDPOINTS, **twins)
    best = table.loc[table["fits"], ["family", "observed", "azimuthal_m", "points"]]
    assert best.to_numpy().tolist() == [[2, "lower", 1, 4], [2, "upper", 2, 3], [1, "lower", 1, 4]]


def test_assumptions_are_reported_in_notes(tmp_path):
    notes, columns = [], {"flux (2-10 keV)": [1e-8, 2e-8], "freq": [500, 550]}
    run_comparison(SyntheticFamilies(1), tmp_path, notes, **columns)
    for fragment in ("model's is bolometric", "3.6 kpc", "given one of 1%", "omit the grid error"):
        assert any(fragment in note for note in notes)


def test_command_writes_the_table_and_prints_a_valid_plot_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    SyntheticFamilies(3).write_tables(tmp_path)
    write_mock_table("my qpos.csv", 2, 30.0, np.random.default_rng(3), m=2)
    assert run_command("compare", ".", "my qpos.csv") == 0
    text = capsys.readouterr().out
    assert "The best fit is family 2, seen from 30 deg, with m = 2" in text
    best = pd.read_csv("comparison.csv").iloc[0]
    names = ["family", "drag_coefficient", "observer_deg", "azimuthal_m", "points"]
    assert list(best[names]) == [2, 3e-5, 30, 2, 8]
    assert r"\chi^2" in (tmp_path / "comparison.tex").read_text("utf-8")
    assert run_command(*shlex.split(text.splitlines()[-1])[1:], "-o", "a.png", "--dpi", 30) == 0


@pytest.mark.parametrize(
    ("rows", "fragment"),
    [
        ("1e-8,150\n2e-8,160", "The nearest is family"),
        ("1e-11,500\n2e-11,510", "check distance_kpc"),
    ],
)
def test_command_reports_that_nothing_fits(tmp_path, capsys, rows, fragment):
    SyntheticFamilies(2).write_tables(tmp_path)
    (tmp_path / "qpos.csv").write_text(f"flux,freq\n{rows}\n")
    assert run_command("compare", tmp_path, tmp_path / "qpos.csv") == 0
    text = " ".join(capsys.readouterr().out.split())
    assert "Nothing fits." in text and fragment in text and "best fit" not in text


def test_limit_and_its_interval_replace_the_finest_grid(tmp_path):
    """The finest grid is 5% above the true frequencies, and the bias falls as 1/N²."""
    families = filter_rows(SyntheticFamilies(1, resolutions=(32, 40, 48, 64), orders=[1]))
    for row in families.rows:
        row["peak_hz"] = row["fundamental_hz"] = (
            row["peak_hz"] * 1.05 ** (64 / row["resolution"]) ** 2
        )
    notes, hz = [], compute_true_frequency(1, LUMINOSITIES)
    table = run_comparison(families, tmp_path, notes, luminosity_erg_s=LUMINOSITIES, freq_hz=hz)
    best = table.iloc[0]
    grids = np.array([32, 40, 48, 64])
    bias = 1.05 ** (64 / grids) ** 2
    limit = extrapolate_limit(grids, bias, np.full(4, 0.003))
    assert best["fits"] and limit.low < 1 < limit.high
    assert best["offset_hz"] == pytest.approx((1 - limit.value) * hz.mean(), rel=0.01)
    assert best["model_err_hz"] == pytest.approx(limit.half_width / 2 * hz.mean(), rel=0.1)
    assert "5 of 5 peaks are compared at infinite resolution" in notes
