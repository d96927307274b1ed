"""The columns of an `mdot_table` are identified by their names and units."""

import numpy as np
import pytest

from spreadlayer.core.parameters.parsing.keys import InvalidValueError
from spreadlayer.sweep.campaign.tables import read_rate_table

TIMES, RATES = np.array([0.0, 0.25, 0.5]), np.array([1e-3, 2e-3, 3e-3])
#: Grams per second in a solar mass a year (IAU 2015, and a Julian year).
GRAMS_PER_SECOND = 1.98841e33 / 31_557_600


def write_and_read_table(tmp_path, header, *columns):
    np.savetxt(tmp_path / "a.csv", np.c_[columns], "%.10e", ",", header=header, comments="")
    return read_rate_table(tmp_path / "a.csv", notes := []), notes


@pytest.mark.parametrize("is_swapped", [False, True])
@pytest.mark.parametrize(
    ("time", "rate", "per_second", "per_solar_mass"),
    [
        ("t_sec", "accretion_rate", 1, 1),
        ("seconds", "rate", 1, 1),
        ("x", "Mass Accretion Rate", 1, 1),
        ("Time since start", "y", 1, 1),
        ("time_ms", "mdot_disc", 1e3, 1),
        ("t/ms", "mdot_g_s", 1e3, GRAMS_PER_SECOND),
        ("x (ms)", "y (g/s)", 1e3, GRAMS_PER_SECOND),
        ("t_s", "Mdot_M_sun_per_yr", 1, 1),
    ],
)
def test_named_column_is_read_in_its_unit(
    tmp_path, is_swapped, time, rate, per_second, per_solar_mass
):
    order = slice(None, None, -1 if is_swapped else 1)
    columns = (TIMES * per_second, RATES * per_solar_mass)[order]
    rows, notes = write_and_read_table(tmp_path, ",".join((time, rate)[order]), *columns)
    np.testing.assert_allclose(rows, np.c_[TIMES, RATES], rtol=1e-5)
    assert not notes


def test_column_name_may_specify_eddington_units(tmp_path):
    assert write_and_read_table(tmp_path, "mdot_edd,t", RATES, TIMES) == write_and_read_table(
        tmp_path, "t,mdot (Edd)", TIMES, RATES
    )


@pytest.mark.parametrize("header", ["a,b", "# accretion history"])
def test_unrecognised_names_use_the_column_order_with_a_note(tmp_path, header):
    rows, notes = write_and_read_table(tmp_path, header, TIMES, RATES)
    np.testing.assert_array_equal(rows, np.c_[TIMES, RATES])
    assert "first column is read as the time" in notes[0]


@pytest.mark.parametrize("header", ["rate,mdot", "time,t_sec", "t,rate_a,rate_b"])
def test_ambiguous_names_are_rejected(tmp_path, header):
    with pytest.raises(InvalidValueError, match=r"a\.csv.*name them time and mdot"):
        write_and_read_table(tmp_path, header, TIMES, *[RATES] * header.count(","))
