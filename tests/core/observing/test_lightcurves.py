"""Light curves of every kind from real runs."""

import numpy as np
import pytest

from spreadlayer.core import Parameters, constants, open_run, simulate
from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.observing import surface
from spreadlayer.core.observing.lightcurves import compute_observed_lightcurve
from spreadlayer.core.observing.observer import Observer
from spreadlayer.core.observing.relativity.lightcurve import compute_lightcurve

RUN_PARAMETERS = {"resolution": 32, "duration": 0.004, "inclination": 45, "turn_on": 0.001}


@pytest.fixture(scope="module")
def run_directory(tmp_path_factory):
    run_directory = tmp_path_factory.mktemp("runs")
    simulate(
        Parameters(**RUN_PARAMETERS, surface_degree=surface.DEFAULT_DEGREE),
        run_directory / "with.h5",
    )
    simulate(Parameters(**RUN_PARAMETERS), run_directory / "without.h5")
    return run_directory


@pytest.fixture
def run(run_directory):
    with open_run(run_directory / "with.h5") as run:
        yield run


def test_surface_record_has_the_declared_shape(run):
    rows = run.surface(0, 2)
    assert rows.shape[1:] == surface.get_row_shape(run.parameters)
    assert surface.get_record_degree(rows) == run.parameters.l_max


@pytest.mark.parametrize("colatitude", [0, 60, 135])
def test_newtonian_limit_equals_l_obs(run, colatitude):
    def compute_deviation(factor):
        observer, speed = Observer(colatitude, True), factor * constants.C
        actual = compute_lightcurve(
            run.parameters, observer, run.surface, len(run.time), light_speed=speed
        )
        return np.abs(actual / run.lightcurve(colatitude) - 1).max()

    assert compute_deviation(1) > 0.1
    assert compute_deviation(1e3) < 1e-3
    assert compute_deviation(1e7) < 1e-6


@pytest.mark.parametrize("relativistic", [False, True])
def test_bands_sum_to_the_bolometric_light_curve(run, relativistic):
    bands = [(0, 2), (2, 10), (10, 1e4)]
    parts = [
        compute_observed_lightcurve(run, Observer(70, relativistic, band))[1] for band in bands
    ]
    time, bolometric = compute_observed_lightcurve(run, Observer(70, relativistic))
    assert np.array_equal(time, run.time)
    assert all(part.min() > 0 for part in parts)
    assert sum(parts) == pytest.approx(bolometric, rel=1e-6)


def test_surface_record_does_not_change_the_run(run, run_directory):
    with open_run(run_directory / "without.h5") as run_without_surface:
        assert np.array_equal(
            compute_observed_lightcurve(run_without_surface, Observer(45))[1],
            compute_observed_lightcurve(run, Observer(45))[1],
        )


@pytest.mark.parametrize("observer", [Observer(45, True), Observer(45, False, (2, 10))])
def test_missing_surface_record_error_names_surface_degree(run_directory, observer):
    with (
        open_run(run_directory / "without.h5") as run_without_surface,
        pytest.raises(
            SpreadlayerError,
            match=f"{run_without_surface.run_id}.*{observer.label}.*surface_degree",
        ),
    ):
        compute_observed_lightcurve(run_without_surface, observer)


def test_orders_from_the_surface_record_match_those_from_the_moments(run):
    """A band that covers the whole spectrum takes the nonlinear path, which rotates the record."""
    expected = run.lightcurve_by_order(70)
    actual = run.lightcurve_by_order(Observer(70, band_kev=(0, 1e4)))
    assert np.abs(actual - expected[:, : actual.shape[1]]).max() < 1e-4 * expected[:, 1:].std()


def test_tilted_disc_occults_nothing_face_on_and_one_hemisphere_edge_on(run):
    assert run.lightcurve(Observer(45, disc=True)) == pytest.approx(run.lightcurve(45), rel=1e-6)
    above, below = (run.lightcurve(Observer(135 + step, disc=True)) for step in (0, 1e-6))
    assert above + below == pytest.approx(run.lightcurve(135), rel=1e-6)


def test_lightcurve_accepts_campaign_observer_syntax(run):
    specification = {
        "Colatitude": "60 deg",
        "relativistic": "yes",
        "band": "2-10 keV",
        "disc": True,
    }
    expected = compute_observed_lightcurve(run, Observer(60, True, (2, 10), True))[1]
    assert np.array_equal(run.lightcurve(specification), expected)
    assert np.array_equal(run.lightcurve("60°"), run.lightcurve(observer_deg=np.float32(60)))


@pytest.mark.parametrize(
    ("specification", "message"),
    [
        ({"colatitude": 60, "disk": True}, "did you mean disc"),
        ({"colatitude": [30, 60]}, "one colatitude"),
        ({"disc": True}, "needs a colatitude"),
        ("60 km", "incompatible unit"),
        (200, "use 0 to 180"),
    ],
)
def test_invalid_observer_is_rejected(run, specification, message):
    with pytest.raises(SpreadlayerError, match=message):
        run.lightcurve(specification)
