"""The rows of steady.csv and the steady spectrum, for synthetic light curves."""

from types import SimpleNamespace

import numpy as np
import pytest
from steady_peaks import STEP, generate_masked_peak
from synthetic_curves import build_time_grid, generate_sinusoid

from spreadlayer.core import Parameters
from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.sweep.campaign.analysis import AnalysisSettings
from spreadlayer.sweep.catalogue import columns
from spreadlayer.sweep.catalogue.steady import build_steady_rows, steady_spectrum
from spreadlayer.sweep.timing.rows import SampledLightCurve, SimulationContext

TIME = build_time_grid(0.2, STEP)
PARAMETERS = Parameters(mdot=0, sample_interval=STEP, duration=0.2)


def measure_rows(*orders, **settings):
    components = 1e37 * np.transpose([1 + orders[0], *orders[1:]])
    curve = SampledLightCurve(
        TIME, components.sum(axis=1), STEP, SimulationContext(PARAMETERS, components, np.inf)
    )
    return build_steady_rows(curve, slice(0, len(TIME)), AnalysisSettings(**settings))


def test_peak_masked_in_the_total_curve_has_a_row_and_no_upper_limit():
    (row,) = measure_rows(*generate_masked_peak(np.random.default_rng(1), TIME).T)
    assert (row["azimuthal_m"], row.get("rms_limit")) == (1, None)
    assert (row["peak_hz"], row["rms"]) == pytest.approx((700, 0.01), rel=0.15)


def test_upper_limit_increases_with_the_noise_in_the_band():
    noise = 0.01 * np.random.default_rng(2).normal(size=len(TIME))
    (constant,), (noisy,) = measure_rows(0 * TIME), measure_rows(noise)
    assert not constant["detected"] and constant["rms_limit"] == 1e-4
    # The band contains two fifths of the power of white noise.
    assert not noisy["detected"] and noisy["rms_limit"] == pytest.approx(0.01 * 0.4**0.5, rel=0.1)


@pytest.mark.parametrize(
    ("rms", "settings", "expected_limit"),
    [
        (1.6e-5, {}, 1e-4),
        (9e-5, {}, 1e-4),
        (1.1e-4, {}, None),
        (9e-5, {"rms_floor": 1e-8}, 1e-4),
        (9e-5, {"steady_rms_floor": 1e-5}, None),
        (5e-4, {"rms_floor": 1e-3}, 1e-3),
    ],
)
def test_peak_below_the_steady_threshold_gives_an_upper_limit(rms, settings, expected_limit):
    line = generate_sinusoid(np.random.default_rng(5), TIME, 1174, rms)
    (row,) = measure_rows(0 * TIME, line, **settings)
    assert (row["detected"], row.get("rms_limit")) == (expected_limit is None, expected_limit)
    assert ("peak_hz" in row) == (expected_limit is None)


def test_threshold_applies_to_the_sum_of_a_peaks_components():
    component = generate_sinusoid(np.random.default_rng(6), TIME, 700, 7e-5)
    (row,) = measure_rows(component, component)
    assert row["rms"] == pytest.approx(1.4e-4, rel=0.02)


def test_sidebands_of_one_order_do_not_displace_another_order():
    rng = np.random.default_rng(3)
    lines = sum(
        generate_sinusoid(rng, TIME, hz, rms) for hz, rms in ((310, 0.1), (770, 0.05), (1130, 0.03))
    )
    rows = measure_rows(lines, generate_sinusoid(rng, TIME, 500, 0.02))
    assert [round(row["peak_hz"]) for row in rows] == [310, 770, 500]


def make_fake_run(luminosity):
    return SimpleNamespace(
        run_id="fake", parameters=PARAMETERS, time=TIME, lightcurve=lambda observer: luminosity,
        series=lambda name: 0 * luminosity if name == "mdot" else luminosity,
    )  # fmt: skip


def test_steady_spectrum_has_the_injected_frequency_and_variance():
    luminosity = 1e37 * (1 + generate_sinusoid(np.random.default_rng(4), TIME, 600, 0.02))
    frequency, power = steady_spectrum(make_fake_run(luminosity))
    assert frequency[power.argmax()] == pytest.approx(600, abs=frequency[0])
    assert power.sum() * frequency[0] == pytest.approx(0.02**2, rel=0.01)
    with pytest.raises(SpreadlayerError, match="not steady: the mass still rises"):
        steady_spectrum(make_fake_run(luminosity * (1 + 10 * TIME)))


@pytest.mark.parametrize(("mdot", "expected"), [(0, 1), (1e-8, 6.6 / (6.6 + 21.8))])
def test_star_share_is_independent_of_the_measured_luminosity(mdot, expected):
    """4πR² Q_NS is 6.6e36 erg/s by an independent solver, and 1e-8 solMass/yr adds 2.18e37."""
    series = {"mdot": mdot + 0 * TIME, "luminosity": 3.1e37 + 0 * TIME}
    run = SimpleNamespace(parameters=PARAMETERS, series=series.get)
    fraction = columns.STEADY_STATE_COLUMNS["star_share"].measure(run, slice(None))
    assert fraction == pytest.approx(expected, abs=0.002)
