from itertools import product
from pathlib import Path

import numpy as np
import pytest
from synthetic_catalogue import FREQUENCY, LUMINOSITY, TIME, SyntheticCatalogue, generate_red_noise

from spreadlayer.core.parameters import Parameters
from spreadlayer.sweep import extrapolate_limit
from spreadlayer.sweep.analysis.rows import group_runs_by_resolution
from spreadlayer.sweep.campaign import load_campaign
from spreadlayer.sweep.presentation.tables.convergence import build_convergence_table

RESOLUTIONS = (48, 64, 96, 128)
AT_TIME, AT_LUMINOSITY = "frequency_at_equal_time", "frequency_at_equal_luminosity"


def build_catalogue(get_columns, resolutions=RESOLUTIONS):
    catalogue = SyntheticCatalogue()
    for n in resolutions:
        catalogue.add_track(catalogue.add_run(resolution=n), **get_columns(n))
    return catalogue


def select_rows(catalogue, quantity, mode=1):
    table = build_convergence_table(*catalogue.tables)
    return table[(table["quantity"] == quantity) & (table["mode"].fillna(1) == mode)]


def get_finest_row(catalogue, quantity, mode=1):
    return select_rows(catalogue, quantity, mode).iloc[-1]


def test_second_order_convergence_on_uneven_ratios():
    catalogue = build_catalogue(lambda n: {"frequency": FREQUENCY * (1 - 0.1 * (48 / n) ** 2)})
    rows = select_rows(catalogue, AT_TIME)
    assert list(rows["resolution"]) == list(RESOLUTIONS)
    assert rows["change"].iloc[1] == pytest.approx((1 - 0.1 * 0.75**2) / 0.9 - 1)
    assert list(rows["order"]) == pytest.approx([2] * 4, abs=0.5)
    assert rows["extrapolated"].iloc[0] == pytest.approx(np.exp(np.log(FREQUENCY).mean()), rel=0.02)
    assert set(rows["verdict"]) == {"converged"}


def test_comparison_at_equal_luminosity_ignores_a_shift_along_the_relation():
    catalogue = build_catalogue(
        lambda n: {"luminosity": LUMINOSITY * n**0.3, "frequency": FREQUENCY * n**0.1}
    )
    assert get_finest_row(catalogue, "luminosity")["verdict"] == "not converged"
    assert get_finest_row(catalogue, AT_TIME)["change"] == pytest.approx((4 / 3) ** 0.1 - 1)
    assert get_finest_row(catalogue, AT_TIME)["verdict"] == "not converged"
    assert get_finest_row(catalogue, AT_LUMINOSITY)["change"] == pytest.approx(0, abs=1e-12)


def test_runs_of_different_schemes_are_never_compared():
    catalogue = SyntheticCatalogue()
    ids = {scheme: {n: catalogue.add_run(resolution=n, scheme=scheme) for n in ns}
           for scheme, ns in ((1, (48, 64)), (2, (96, 128)))}  # fmt: skip
    assert group_runs_by_resolution(catalogue.tables[1]) == [ids[1], ids[2]]


@pytest.mark.parametrize(
    ("factors", "verdict"),
    [
        ([1, 1, 1, 1], "converged"),
        ([1, 1.001, 1, 1.001], "converged"),
        ([1, 1.1, 1.2, 1.3], "not converged"),
        ([1, 1.04, 1, 1.04], "not converged"),
        ([n**0.05 for n in RESOLUTIONS], "not converged"),
        ([1 - 10 / n for n in RESOLUTIONS], "not converged"),
        ([1, 1, 1, 1 + 0.6 * (TIME - TIME.mean())], "not converged"),  # curves that cross
    ],
)
def test_verdict_compares_the_interval_of_the_listed_values_with_the_tolerance(factors, verdict):
    catalogue = build_catalogue(lambda n: {"frequency": FREQUENCY * factors[RESOLUTIONS.index(n)]})
    rows = select_rows(catalogue, AT_TIME)
    limit = extrapolate_limit(rows["resolution"], rows["value"], rows["value_err"])
    assert list(rows["extrapolated_low"]) == pytest.approx([limit.low] * 4)
    assert set(rows["verdict"]) == {verdict}
    assert (limit.half_width <= 0.05) == (verdict == "converged")


@pytest.mark.parametrize("scatter", [0.01, 0.2])
def test_interval_covers_the_limit_of_noisy_curves(scatter):
    rng, catalogue = np.random.default_rng(4), SyntheticCatalogue()
    for inclination, n in product(range(30), RESOLUTIONS):
        noise = np.exp(-5 / n + scatter * generate_red_noise(rng, 20, 0.5))
        run = catalogue.add_run(resolution=n, inclination=inclination)
        catalogue.add_track(run, np.nan, luminosity=LUMINOSITY * noise)
    rows = build_convergence_table(*catalogue.tables).query("quantity == 'luminosity'")
    truth = np.exp(np.log(LUMINOSITY).mean())
    assert ((rows["extrapolated_low"] < truth) & (truth < rows["extrapolated_high"])).mean() >= 0.9


@pytest.mark.parametrize("resolutions", [(64,), (64, 128)])
def test_too_few_resolutions(resolutions):
    table = build_convergence_table(*build_catalogue(lambda n: {}, resolutions).tables)
    assert len(table) == 3 * len(resolutions)
    assert set(table["verdict"]) == {"too few resolutions"}


def test_modes_are_matched_by_order_and_frequency():
    catalogue = SyntheticCatalogue()
    for n in RESOLUTIONS:
        run, (first, second) = catalogue.add_run(resolution=n), (1, 2) if n == 128 else (2, 1)
        catalogue.add_track(run, FREQUENCY, track=first, rms=1e-3 / first)
        catalogue.add_track(run, FREQUENCY * 1.2, track=second, rms=1e-3 / second)
        catalogue.add_track(run, FREQUENCY * n / 110, track=3, azimuthal_m=2, rms=1e-5)
    for mode, factor in ((1, 1), (2, 1.2)):
        values = select_rows(catalogue, AT_TIME, mode)["value"]
        assert list(values) == pytest.approx([factor * np.exp(np.log(FREQUENCY).mean())] * 4)
    assert get_finest_row(catalogue, AT_TIME, 3)["verdict"] == "not converged"


def test_neighbouring_mode_does_not_replace_a_missing_mode():
    catalogue = build_catalogue(lambda n: {"frequency": FREQUENCY * 1.1})
    catalogue.add_track(catalogue.add_run(resolution=128), track=2, rms=1e-3)
    assert get_finest_row(catalogue, AT_TIME, 1)["note"] == "the mode is not found at 96 latitudes"
    assert get_finest_row(catalogue, AT_TIME, 1)["verdict"] == "not converged"
    assert get_finest_row(catalogue, AT_TIME, 2)["verdict"] == "converged"


def test_track_segments_are_joined():
    catalogue = build_catalogue(lambda n: {"track": 1 + (n == 64) * (np.arange(20) // 4)})
    assert list(select_rows(catalogue, AT_TIME)["windows"]) == [20] * 4


def test_short_track_in_the_coarsest_run_does_not_narrow_the_comparison():
    catalogue = build_catalogue(
        lambda n: {"frequency": np.where((n > 48) | (TIME < 0.15), FREQUENCY, np.nan)}
    )
    assert list(select_rows(catalogue, AT_TIME)["windows"]) == [20] * 3


def test_peak_absent_at_the_finest_resolution_is_not_converged():
    catalogue = build_catalogue(lambda n: {"frequency": np.nan if n == 128 else FREQUENCY})
    assert get_finest_row(catalogue, AT_TIME)["verdict"] == "not converged"


def test_untrusted_windows_are_not_compared():
    late = TIME > 0.4
    catalogue = build_catalogue(
        lambda n: {"frequency": FREQUENCY * np.where(late, n, 1), "trusted": ~late}
    )
    assert list(get_finest_row(catalogue, AT_TIME)[["windows", "change", "verdict"]]) == [
        16,
        0,
        "converged",
    ]


def test_early_failure_does_not_restrict_the_verdict_to_the_start():
    def get_columns(n):
        luminosity = LUMINOSITY * np.where(TIME > 0.15, n / 128, 1)
        return {"luminosity": luminosity, "trusted": (TIME < 0.15) | (n != 48)}

    row = get_finest_row(build_catalogue(get_columns), "luminosity")
    assert (row["verdict"], row["windows"]) == ("not converged", 20)
    assert row["note"].endswith("untrusted: 48")
    assert (
        get_finest_row(build_catalogue(get_columns, (48, 64, 96)), "luminosity")["verdict"]
        == "too few resolutions"
    )


def test_runs_with_different_window_lengths_are_compared_at_equal_times():
    def get_columns(n):
        window = 0.025 if n < 128 else 0.01
        time = window * (np.arange(round(0.4 / window)) + 0.5)
        return {"luminosity": 1e37 * np.exp(5 * time), "frequency": 500.0, "window": window}

    row = get_finest_row(build_catalogue(get_columns), "luminosity")
    assert row["windows"] == 16 and row["change"] == pytest.approx(0, abs=1e-12)


def test_groups_differ_only_in_resolution():
    catalogue = SyntheticCatalogue()
    plain = {n: catalogue.add_run(resolution=n, duration=n / 100) for n in (64, 32)}
    viscous = {64: catalogue.add_run(resolution=64, viscosity=2)}
    off = {
        n: catalogue.add_run(resolution=n, mdot=0, parent=plain[n], start_time=0.3) for n in plain
    }
    other = {48: catalogue.add_run(resolution=48, mdot=0, parent=viscous[64], start_time=0.3)}
    assert group_runs_by_resolution(catalogue.tables[1]) == [plain, viscous, off, other]


def test_convergence_campaign_uses_the_default_parameters():
    campaign = load_campaign(Path(__file__).parents[4] / "workflows/campaigns/convergence.yaml")
    assert [run.run_id for run in campaign.runs] == [
        Parameters(resolution=n).run_id for n in (96, 128, 192)
    ]
