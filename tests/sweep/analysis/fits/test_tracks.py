import numpy as np
import pandas as pd
import pytest
from synthetic_catalogue import FREQUENCY, LUMINOSITY, TIME, SyntheticCatalogue

from spreadlayer.sweep.presentation.tables.tracks import build_track_fit_table


def fit_single_track(**columns):
    catalogue = SyntheticCatalogue()
    catalogue.add_track(catalogue.add_run(), **columns)
    (row,) = build_track_fit_table(*catalogue.tables).itertuples()
    return row


def test_exact_power_law_is_recovered():
    row = fit_single_track()
    assert row.exponent == pytest.approx(1 / 3)
    assert row.pivot_hz * (1e38 / row.pivot_erg_s) ** row.exponent == pytest.approx(700)
    assert (row.peak_min_hz, row.peak_max_hz) == (FREQUENCY[0], FREQUENCY[-1])
    assert (row.luminosity_min_erg_s, row.luminosity_max_erg_s) == (LUMINOSITY[0], LUMINOSITY[-1])
    assert (row.windows, row.trusted, row.mdot, row.resolution) == (20, True, 1e-3, 128)


def test_exponent_error_is_at_least_the_propagated_peak_error():
    row = fit_single_track(peak_err_hz=0.01 * FREQUENCY)
    assert row.exponent_err == pytest.approx(0.01 / np.sqrt(20) / np.log(LUMINOSITY).std())


def test_tracks_and_views_are_fitted_separately():
    catalogue = SyntheticCatalogue()
    run = catalogue.add_run()
    variants = [
        {},
        {"track": 2},
        {"observer_deg": 45.0},
        {"lightcurve": "relativistic"},
        {"lightcurve": "relativistic", "band": "2-10 keV"},
    ]
    for index, columns in enumerate(variants):
        catalogue.add_track(run, 900 * (LUMINOSITY / 1e38) ** (index / 10), **columns)
    assert list(build_track_fit_table(*catalogue.tables)["exponent"]) == pytest.approx(
        np.arange(5) / 10
    )


def test_untrusted_windows_are_flagged_and_not_fitted():
    trusted = TIME < 0.3
    row = fit_single_track(frequency=np.where(trusted, FREQUENCY, 1900), trusted=trusted)
    assert row.exponent == pytest.approx(1 / 3)
    assert (row.windows, row.untrusted_windows, row.trusted) == (12, 8, False)
    assert row.peak_max_hz == FREQUENCY[11]


@pytest.mark.parametrize(
    ("columns", "note"),
    [
        ({"trusted": False}, "fewer than 5"),
        ({"frequency": np.where(TIME < 0.1, FREQUENCY, np.nan)}, "fewer than 5"),
        ({"luminosity": 1e38 * (1 + 0.1 * TIME)}, "less than 10%"),
        ({"luminosity": np.full(20, 1e38)}, "less than 10%"),
        ({"luminosity": np.r_[1e37, np.full(19, 1e38)]}, "less than 10%"),
        ({"luminosity": np.zeros(20)}, "fewer than 5"),
        ({"frequency": np.nan}, "no peak"),
    ],
)
def test_insufficient_windows_give_a_note_and_no_exponent(columns, note):
    row = fit_single_track(**columns)
    assert pd.isna(row.exponent) and pd.isna(row.exponent_err)
    assert note in row.note
