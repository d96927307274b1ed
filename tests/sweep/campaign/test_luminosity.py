"""`luminosity` instead of `mdot`, and the note about a run that the star dominates."""

import re
from pathlib import Path

import numpy as np
import pytest
from astropy import constants, units

from spreadlayer.core import Parameters
from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.parameters.power import compute_accretion_power, compute_star_luminosity
from spreadlayer.sweep.campaign import parse_assignments

STEADY = "equations: complete\ndepletion_time: 0.03\n"


def compute_input_power(run):
    return compute_accretion_power(run) + compute_star_luminosity(run)


def test_rates_match_an_independent_solver(load_text):
    """Finite differences on 5,120 latitudes give these luminosities for the default star."""
    campaign = load_text(STEADY + "luminosity: [1.966e37, 2.837e37 erg/s, 5.014e30 W, 7.191e37]")
    rates = [run.parameters.mdot for run in campaign.runs]
    assert rates == pytest.approx([6e-9, 1e-8, 2e-8, 3e-8], rel=1e-3, abs=0)
    assert campaign.runs[0].rate_as_typed == "L = 1.966e37 erg/s"
    assert campaign.notes == ()


def test_rate_and_eddington_luminosity_depend_on_the_star(load_text):
    campaign = load_text(
        STEADY + "luminosity: {from: 0.1 Edd, to: 0.2 Edd, count: 2}\n"
        "grid: {mass: [1.2, 2], inclination: [0, 50], spin_frequency: [0, 600]}"
    )
    assert len(campaign.runs) == 16
    for run in campaign.runs:
        gm = constants.GM_sun * run.parameters.mass
        eddington = (4 * np.pi * gm * constants.c / (0.34 * units.cm**2 / units.g)).to_value(
            "erg/s"
        )
        fraction = {"L = 0.1 Edd": 0.1, "L = 0.2 Edd": 0.2}[run.rate_as_typed]
        assert compute_input_power(run.parameters) / eddington == pytest.approx(fraction, rel=1e-6)


@pytest.mark.parametrize("unit", ["Edd", "L_Edd", "LEDD", "Eddington"])
def test_file_table_option_and_constructor_agree(load_text, unit):
    Path("runs.csv").write_text(f"name,Luminosity ({unit})\na,0.1\n")
    actual = {
        load_text(f"luminosity: 0.1 {unit}").runs[0].parameters,
        load_text(f"luminosity: 10% {unit}").runs[0].parameters,
        load_text("mdot: 1e-8\nruns: runs.csv").runs[0].parameters,
        load_text("runs: [{mdot: 1e-8}]", [f"luminosity=0.1 {unit}"]).runs[0].parameters,
        parse_assignments([f"luminosity=0.1 {unit}"]),
    }
    assert actual == {Parameters(luminosity="0.1 Edd")}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("luminosity: 0.01 Edd", "luminosity: 0.01 Edd cannot .* star's luminosity is 0.0321 Edd"),
        ("luminosity: 1 Edd", "use less than 1 Edd"),
        ("luminosity: 1e39", "use less than 2.06e38 erg/s"),
        ("luminosity: 0.1", "write Edd after the number"),
        ("luminosity: -1e37", "out of range"),
        ("luminosity: 1e37\ncooling: false", "give mdot"),
        ("luminosity: 1e37\nkepler_fraction: 0\nspin_frequency: 0", "slip velocity is too small"),
        ("luminosity: 1e37\nmdot: 1e-8", "mdot: is given twice, also as .*luminosity"),
        ("luminosity: 1e37\nmdot_table: [[0, 0], [1, 1e-8]]", "conflicts with mdot_table"),
        ("luminosity: 1e36\nbackground_cs2: -1", "background_cs2: -1 is out of range"),
        ("luminosity: 1e-8 Msun/yr", "incompatible unit"),
        ("luminosity: 0.1 Mdot_Edd", "incompatible unit"),
        ("mdot: 0.1 L_Edd", "under luminosity"),
        ("mdot: 1e37 erg/s", "write luminosity instead of mdot"),
        ("luminosty: 1e37", "did you mean luminosity"),
    ],
)
def test_invalid_luminosity_gives_one_error(get_load_error, text, expected):
    assert re.fullmatch(rf"campaign\.yaml:\d: .*{expected}.*", get_load_error(text))


def test_option_error_names_luminosity():
    with pytest.raises(SpreadlayerError, match=r"^--set: luminosity: 2 Edd cannot"):
        parse_assignments(["luminosity=2 Edd"])


def test_suggested_background_gives_a_star_fraction_of_10_percent(load_text, get_load_error):
    error = get_load_error(STEADY + "luminosity: 1e36")
    (note,) = load_text(STEADY + "mdot: [0, 0.01 Edd, 1 Edd]").notes
    assert "the star dominates the luminosity of 1 of 3 runs (93%" in note
    for rate, message in {"luminosity: 1e36": error, "mdot: 0.01 Edd": note}.items():
        background_cs2 = re.search(r"background_cs2 to (\S+),", message)[1]
        (run,) = load_text(f"{STEADY}{rate}\nbackground_cs2: {background_cs2}").runs
        fraction = compute_star_luminosity(run.parameters) / compute_input_power(run.parameters)
        assert fraction == pytest.approx(0.1, abs=0.01)


def test_run_below_the_requested_luminosity_gets_a_note(load_text):
    (paper_note,) = load_text("luminosity: 0.1 Edd\nequations: paper").notes
    (no_sink_note,) = load_text("luminosity: 0.1 Edd\ndepletion_time: none").notes
    assert load_text("luminosity: 0.1 Edd").notes == ()
    assert "equations: complete" in paper_note
    assert "depletion_time" in no_sink_note
