"""Windows, tracks, azimuthal numbers and trust in the rows of one light curve."""

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from synthetic_curves import STEP, build_time_grid, generate_sinusoid

from spreadlayer.core.parameters import Parameters
from spreadlayer.sweep.campaign.analysis import AnalysisSettings
from spreadlayer.sweep.timing.rows import SampledLightCurve, SimulationContext
from spreadlayer.sweep.timing.spectra import Peak, split_into_windows
from spreadlayer.sweep.timing.windowed_peaks import PeakTracker, assign_azimuthal_numbers

TIME = build_time_grid(0.2)


def make_line(hz, rms, drift=0.0):
    return generate_sinusoid(np.random.default_rng(0), TIME, hz, rms, drift)


def measure_rows(orders, trusted_until=np.inf):
    """Return the rows of a curve given as azimuthal number → fractional variation."""
    by_order = np.zeros((len(TIME), 16))
    by_order[:, 0] = 1e37
    for m, variation in orders.items():
        by_order[:, m] += 1e37 * variation
    simulation = SimulationContext(Parameters(), by_order, trusted_until)
    curve = SampledLightCurve(TIME, by_order.sum(1), STEP, simulation)
    windows = split_into_windows(len(TIME), STEP, 0.025)
    return pd.DataFrame(curve.generate_rows(windows, AnalysisSettings())), curve.notes


@given(sample_count=st.integers(400, 200_000))
def test_default_is_twenty_windows_of_at_least_20_ms_that_cover_the_run(sample_count):
    windows = split_into_windows(
        sample_count, STEP, AnalysisSettings().choose_window(sample_count * STEP)
    )
    assert len(windows) == min(20, sample_count // 400)
    assert windows[0].stop >= 400
    assert 0 <= sample_count - windows[-1].stop < len(windows)


def test_tracks_follow_modes_that_drift_and_swap_rank():
    envelope = np.exp(-(TIME - 0.1) / 0.1)
    rows, _ = measure_rows(
        {0: make_line(600, 1e-3, drift=800) * envelope + make_line(900, 1e-3, drift=800)}
    )
    assert list(rows[rows["peak_rank"] == 1]["track"]) == [1] * 4 + [2] * 4
    centre_time = (rows["t_start_s"] + rows["t_stop_s"]) / 2 - 0.1
    residual = rows["peak_hz"] - (300 + 300 * rows["track"] + 800 * centre_time)
    assert residual.abs().max() < 3
    separation = rows.groupby("t_start_s")["peak_hz"].transform(np.ptp)
    np.testing.assert_allclose(rows["twin_separation_hz"], separation)


def track_peaks(*windows):
    tracker = PeakTracker(0.025)
    return [
        tracker.assign_tracks(
            0.025 * i, [Peak(hz, 1, 4, 1e-3) for hz in orders_by_hz], list(orders_by_hz.values())
        )
        for i, orders_by_hz in enumerate(windows)
    ]


def test_crossing_modes_keep_their_tracks_by_azimuthal_number():
    assert track_peaks({680: 0, 720: 2}, {715: 0, 685: 2}) == [[1, 2], [1, 2]]
    assert track_peaks({700: 0}, {700: None}, {700: 2}) == [[1], [1], [2]]


def test_track_continues_across_short_gaps_but_not_frequency_jumps():
    assert track_peaks({700: 0}, {}, {}, {710: 0})[-1] == [1]
    assert track_peaks({700: 0}, {}, {}, {}, {710: 0})[-1] == [2]
    assert track_peaks({700: 0}, {1000: 0}, {700: 0}) == [[1], [2], [1]]


def test_each_peak_is_assigned_its_dominant_order():
    rows, _ = measure_rows(
        {1: make_line(350, 1e-2), 0: make_line(520, 2e-4), 2: make_line(700, 1e-3)}
    )
    assert list(rows["azimuthal_m"]) == [1, 2, 0] * 8
    assert list(rows["twin_separation_hz"].notna()) == [True, True, False] * 8


def test_wing_of_a_strong_line_does_not_determine_the_order():
    by_order = np.column_stack([1 + make_line(490, 1e-5), make_line(350, 1e-2)])[:500]
    assert assign_azimuthal_numbers([Peak(490, 1, 4, 1e-5)], by_order, STEP) == [0]


def test_peak_without_a_local_maximum_ignores_weak_maxima_of_other_orders():
    by_order = np.column_stack(
        [1 + make_line(600, 1e-2) + make_line(680, 5e-4), make_line(680, 1e-9)]
    )[:500]
    assert assign_azimuthal_numbers([Peak(680, 1, 4, 5e-4)], by_order, STEP) == [0]


def test_peak_with_equal_power_in_two_orders_has_no_azimuthal_number():
    rows, _ = measure_rows({1: make_line(700, 1e-3), 2: make_line(700, 1e-3)})
    assert rows["detected"].all()
    assert rows["azimuthal_m"].isna().all()


def test_aliased_high_order_pattern_is_excluded():
    rows, notes = measure_rows({14: make_line(14 * 1380, 1e-3), 1: make_line(1380, 1e-4)})
    np.testing.assert_allclose(rows["peak_hz"], [1380] * 8, atol=0.1)
    assert list(rows["peak_rank"]) == [1] * 8
    assert "sample_interval" in notes[0]


@pytest.mark.parametrize(
    ("trusted_until", "count"), [(0.0, 0), (0.05, 1), (0.05 + STEP, 2), (np.inf, 8)]
)
def test_window_is_trusted_only_if_it_ends_before_trusted_until(trusted_until, count):
    rows, _ = measure_rows({}, trusted_until=trusted_until)
    assert list(rows["trusted"]) == [True] * count + [False] * (8 - count)


def test_window_without_a_peak_has_one_row_with_its_flux():
    rows, _ = measure_rows({})
    flux = (1e37 * u.erg / u.s / (4 * np.pi * (10 * u.kpc) ** 2)).cgs.value
    np.testing.assert_allclose(rows["flux_erg_s_cm2"], [flux] * 8, rtol=1e-12)
    assert not rows["detected"].any()
    assert "peak_hz" not in rows
