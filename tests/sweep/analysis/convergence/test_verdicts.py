"""Limits, verdicts and recommendations for synthetic steady layers."""

import numpy as np
import pandas as pd
import pytest
from synthetic_layers import RATES, SyntheticLayers, compute_frequency

from spreadlayer.sweep import extrapolate_limit
from spreadlayer.sweep.analysis.assessment import CampaignAssessment, get_assessment
from spreadlayer.sweep.analysis.convergence.criteria import Tolerances
from spreadlayer.sweep.analysis.reasons import ReasonCode
from spreadlayer.sweep.analysis.relation import RESULT_COLUMN
from spreadlayer.sweep.analysis.rows import to_records
from spreadlayer.sweep.catalogue.loading import ResultTables, load_runs
from spreadlayer.sweep.presentation import messages
from spreadlayer.sweep.presentation.tables import qpo, relation
from spreadlayer.sweep.presentation.tables.convergence import build_convergence_table
from spreadlayer.sweep.presentation.tables.writers import load_relation

RESOLUTIONS = (48, 96, 192)


def build_ladder(frequencies, resolutions=RESOLUTIONS, layers=None, mdot=1e-8, **row):
    layers = layers or SyntheticLayers()
    for n, hz in zip(resolutions, frequencies, strict=False):
        layers.add_run(mdot, [(hz, 1, 0.05)] if hz else [], n, row=row)
    return layers


def assess_layers(layers, directory, tolerances=None):
    steady = layers.write_tables(directory)
    return CampaignAssessment(steady, load_runs(directory).assign(cpu_s=10.0), tolerances)


def assess_point(layers, directory, tolerances=None):
    (point,) = assess_layers(layers, directory, tolerances).points.values()
    return point


@pytest.mark.parametrize(
    ("layers", "verdict", "code"),
    [
        (build_ladder((500, 500, 500)), "converged", None),
        (build_ladder((500, 500, 500), (24, 48, 96)), "converged", None),
        (build_ladder((500, 500, 500), (120, 124, 128)), "not converged", "INTERVAL_TOO_WIDE"),
        (build_ladder((470, 485, 500)), "not converged", "INTERVAL_TOO_WIDE"),
        (build_ladder((500, 500, 500), peak_err_hz=15), "not converged", "INTERVAL_TOO_WIDE"),
        (build_ladder((500, 500, 500), rms_err=0.01), "not converged", "INTERVAL_TOO_WIDE"),
        (build_ladder((None, 500, 500)), "not converged", "MODE_MISSING"),
        (build_ladder((500, 500, None)), "not converged", "PEAK_LOST"),
        (build_ladder((500, 500)), "too few resolutions", "TOO_FEW_RESOLUTIONS"),
        (build_ladder((500, 500, 500), trusted=False), "too few resolutions", "NO_VALID_RUN"),
        (build_ladder((None, None, None)), "converged", None),
    ],
)
def test_point_has_one_verdict_and_reason(layers, verdict, code, tmp_path):
    point = assess_point(layers, tmp_path)
    assert (point.verdict, point.reason and point.reason.code.name) == (verdict, code)
    assert messages.format_point_verdict(point).startswith(f"{verdict}: ")
    if code in (None, "TOO_FEW_RESOLUTIONS", "INTERVAL_TOO_WIDE"):
        assert (point.recommendation.cpu_s is None) == (code is None)


def test_each_verdict_flips_at_its_own_tolerance(tmp_path):
    layers = build_ladder((490, 497, 500), rms_err=0.004)
    point = assess_point(layers, tmp_path)
    widths = np.array([point.frequency.limit.half_width, point.rms.limit.half_width])
    assert (point.frequency.tolerance, point.rms.tolerance) == (0.05, 0.2)
    for factors in ((1.01, 0.99), (0.99, 1.01)):
        point = assess_point(layers, tmp_path, Tolerances(*widths * factors))
        verdicts = [x.verdict == "converged" for x in (point.frequency, point.rms)]
        assert verdicts == [x > 1 for x in factors] and point.verdict == "not converged"


def test_limit_uses_every_trusted_grid_and_a_user_can_reproduce_it(tmp_path):
    layers = build_ladder((450, None, 480, 490, 495), (32, 48, 64, 96, 192))
    build_ladder((520,), (128,), layers, trusted=False).write_tables(tmp_path)
    results = ResultTables(tmp_path)
    (point,) = get_assessment(results).points.values()
    assert messages.format_reasons(point.frequency.exclusions) == (
        "resolutions excluded as unsteady or untrusted: 128; the mode is not found at 48 latitudes"
    )
    peaks, (row,) = results.steady.query("detected and trusted"), to_records(results[qpo.TABLE])
    limit = extrapolate_limit(peaks["resolution"], peaks["peak_hz"], peaks["peak_err_hz"])
    cells = [row[f"extrapolated{end}_hz"] for end in ("", "_low", "_high")]
    assert cells == pytest.approx([limit.value, limit.low, limit.high])
    assert (row["peak_hz"], point.excluded_resolutions) == (495, (128,))


def test_replicas_are_pooled_and_listed(tmp_path):
    layers = SyntheticLayers()
    for n in RESOLUTIONS:
        for seed, hz in enumerate((490, 500, 510)):
            layers.add_run(1e-8, [(hz, 1, 0.05)], n, seed=seed)
    point = assess_point(layers, tmp_path)
    finest = point.frequency.finest
    assert [x.value for x in finest.replicas] == [490, 500, 510] and len(point.run_ids) == 9
    assert finest.value_err >= 0.99 * 10 / np.sqrt(3)
    (row,) = to_records(ResultTables(tmp_path)[qpo.TABLE])
    assert (row["peak_hz"], row["replica_count"]) == (finest.value, 3)


def test_published_mode_is_judged_even_where_another_is_stronger(tmp_path):
    layers = SyntheticLayers()
    for n, drift in zip(RESOLUTIONS, (0.85, 0.93, 1), strict=True):
        layers.add_run(RATES[0], [(380 * drift, 1, 0.002), (1133, 3, 0.02)], n)
        for rate in RATES[1:3]:
            layers.add_run(rate, [(400, 1, 0.05)], n)
    point = assess_layers(layers, tmp_path).points["mdot = 4e-9"]
    assert (point.mode_name, point.verdict) == ("m = 1", "not converged")
    row = to_records(ResultTables(tmp_path)[qpo.TABLE].query("main"))[0]
    assert (row["point_name"], row["verdict_at_rate"]) == (point.point_name, point.verdict)
    assert row["extrapolated_hz"] == point.frequency.limit.value


def test_main_mode_is_ranked_for_the_published_observer(tmp_path):
    layers = SyntheticLayers()
    for rate in RATES[:3]:
        layers.add_run(rate, [(500, 1, 0.05)])
        layers.add_run(rate, [(450, 1, 0.005), (430, 0, 0.002)], inclination=20)
        layers.add_run(rate, [(430, 0, 0.01)], inclination=20, row={"observer_deg": 0.0})
    assessment = assess_layers(layers, tmp_path)
    assert assessment.view[0] == 60
    assert {point.mode_name for point in assessment.points.values()} == {"m = 1"}


def test_extrapolated_exponent_covers_the_truth_where_the_finest_grid_misses_it(tmp_path):
    layers = SyntheticLayers()
    for mdot, bias in zip(RATES, np.linspace(-0.15, 0.15, 5), strict=True):
        frequencies = compute_frequency(mdot) * np.exp(bias * 48 / np.array(RESOLUTIONS))
        build_ladder(frequencies, layers=layers, mdot=mdot)
    layers.write_tables(tmp_path)
    (row,) = to_records(load_relation(tmp_path).query("extrapolated_exponent.notna()"))
    assert row["exponent"] - row["exponent_err_95"] > 0.3 and row["finest"]
    assert row["extrapolated_exponent_low"] < 0.3 < row["extrapolated_exponent_high"] < 0.4


def test_relation_lists_its_tested_rates_and_sums_the_costs_of_its_points(tmp_path):
    layers = SyntheticLayers()
    for mdot, shifts in zip(RATES, [(1, 1, 1), (0.93, 0.97, 1), (1, 1)], strict=False):
        build_ladder([x * compute_frequency(mdot) for x in shifts], layers=layers, mdot=mdot)
    layers.write_tables(tmp_path)
    load_runs(tmp_path).assign(cpu_s=10.0).to_csv(tmp_path / "runs.csv", index=False)
    results = ResultTables(tmp_path)
    (row,) = to_records(results[relation.TABLE].query("finest"))
    assert (row["largest_change"], row["grid_spread"]) == pytest.approx(
        (1 / 0.97 - 1, 1 / 0.93 - 1)
    )
    costs = [x.recommendation.cpu_s or 0 for x in get_assessment(results).points.values()]
    assert row["next_step_cpu_s"] == pytest.approx(sum(costs), rel=0.05)
    assert row["extrapolated_exponent"] is None and row["exponent"] is not None
    text = messages.format_verdict_sentences(row[RESULT_COLUMN], lambda x: f"{x[0] / 4e-9:g} X")
    assert text.startswith("The frequency has converged to 5% at 1 X. It has not converged at 2 X")
    assert text.endswith("There is no interval at 4 X: that requires 3 resolutions.")
    assert RESULT_COLUMN not in load_relation(tmp_path)


def test_every_reason_code_has_a_message():
    assert set(messages._TEMPLATES) == set(ReasonCode)


def test_tables_use_the_tolerances_of_the_campaign(tmp_path):
    steady = build_ladder((500, 505, 500), peak_err_hz=8).write_tables(tmp_path)
    assert set(load_relation(tmp_path)["verdict"]) == {"not converged"}
    runs = load_runs(tmp_path).assign(tolerance=0.3, rms_tolerance=0.01)
    runs.to_csv(tmp_path / "runs.csv", index=False)
    assert set(load_relation(tmp_path)["verdict"]) == {"converged"}
    table = build_convergence_table(pd.DataFrame(), runs, CampaignAssessment(steady, runs))
    assert set(zip(table["tolerance"], table["verdict"], strict=True)) == {
        (0.3, "converged"),
        (0.01, "not converged"),
    }


def test_thick_layer_is_flagged_in_the_relation_and_convergence_tables(tmp_path):
    layers = SyntheticLayers()
    for mdot in RATES[:3]:
        row = {"too_thick": mdot == RATES[2], "star_share": 1e-9 / mdot}
        layers.add_run(mdot, [(compute_frequency(mdot), 1, 0.01)], row=row)
    steady = layers.write_tables(tmp_path)
    (row,) = to_records(load_relation(tmp_path))
    assert (row["too_thick"], row["star_share_min"], row["star_share_max"]) == (True, 1 / 16, 1 / 4)
    runs = load_runs(tmp_path)
    table = build_convergence_table(pd.DataFrame(), runs, CampaignAssessment(steady, runs))
    assert list(table["too_thick"]) == list(table["mdot"] == RATES[2])


@pytest.mark.parametrize("thin_count", [2, 3])
def test_thick_layers_are_excluded_from_the_fit(tmp_path, thin_count):
    layers = SyntheticLayers()
    for index, mdot in enumerate(RATES[:4]):
        is_thick = index >= thin_count
        peak_hz = compute_frequency(mdot) * (1.2 if is_thick else 1)
        layers.add_run(mdot, [(peak_hz, 1, 0.01)], row={"too_thick": is_thick})
    steady = layers.write_tables(tmp_path)
    (row,) = to_records(load_relation(tmp_path))
    assert (row["rates"], row["fitted_rates"], row["too_thick"]) == (4, thin_count, True)
    if thin_count < 3:
        assert row["exponent"] is None and "not too thick" in row["note"]
    else:
        thin = steady[~steady["too_thick"]]
        expected = np.polyfit(np.log(thin["luminosity_erg_s"]), np.log(thin["peak_hz"]), 1)[0]
        assert row["exponent"] == pytest.approx(expected, abs=1e-6)
