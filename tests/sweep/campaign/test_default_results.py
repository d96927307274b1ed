"""Simulations of minimal campaigns, whose defaults must give a steady layer."""

import numpy as np
import pytest

from spreadlayer.core import open_run, simulate
from spreadlayer.core.parameters.power import compute_star_luminosity
from spreadlayer.sweep import load_steady
from spreadlayer.sweep.catalogue import gathering
from spreadlayer.sweep.catalogue.loading import load_runs

pytestmark = pytest.mark.slow

G, SOLAR_MASS, YEAR = 6.6743e-8, 1.98841e33, 3.15576e7


def run_campaign(campaign):
    for run in campaign.runs:
        simulate(run.parameters, campaign.run_path(run.run_id))
    gathering.gather_campaign(campaign)


def test_rms_at_a_realistic_rate_is_independent_of_the_perturbation(load_text):
    campaign = load_text(
        "grid: {perturbation: [-0.05, -0.005]}\nobservers: 60\n"
        "runs: [{mdot: 3e-9, resolution: 32}, {mdot: 2e-8, resolution: 40}]"
    )
    run_campaign(campaign)
    steady = load_steady(campaign.output)
    assert set(steady["model"]) == set(load_runs(campaign.output)["model"]) == {"steady"}
    assert steady["steady"].all()
    rms = steady.groupby(["mdot", "perturbation"])["rms"].max().fillna(0)
    # The initial bump gave 0.5% at -0.05, and a tenth of that at -0.005.
    assert rms[3e-9].max() < 1e-4  # linearly stable
    assert rms[2e-8].min() > max(0.01, rms[2e-8].max() / 2)


def test_luminosity_with_a_sink_equals_the_input_power(load_text, get_load_error):
    assert "use model: steady" in get_load_error("model: paper\nmdot: 2e-8\nconverge: true")
    grid = "\nmdot: [0, 2e-8]\nresolution: 40"
    campaign = load_text("model: steady" + grid)
    assert load_text("depletion_time: 30 ms\nkeep_background: true" + grid).runs == campaign.runs
    luminosities = []
    for planned in campaign.runs:
        simulate(planned.parameters, campaign.run_path(planned.run_id))
        with open_run(campaign.run_path(planned.run_id)) as run:
            luminosities.append(run.series("luminosity")[run.time > 0.12].mean())
    # The kinetic energy of the belt's slip against the default star, with <cos² α> = 0.1².
    radius = 12.5e5
    slip = 0.9 * np.sqrt(G * 1.4 * SOLAR_MASS / radius) - 2 * np.pi * radius / 0.003
    accretion_power = 2e-8 * SOLAR_MASS / YEAR * slip**2 * (1 - 0.1**2) / 2
    star_luminosity = compute_star_luminosity(campaign.runs[0].parameters)
    assert luminosities == pytest.approx(
        [star_luminosity, star_luminosity + accretion_power], rel=0.02
    )
