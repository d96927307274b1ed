"""Format variants of a QPO table give the same numbers or one clear error."""

import numpy as np
import pytest
from astropy import units
from astropy.table import MaskedColumn, Table

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.sweep.observations.readers.qpos import read_qpo_table
from spreadlayer.sweep.observations.readers.qpos.reader import MAX_ROWS


@pytest.fixture
def read_qpos(tmp_path):
    def read_from_text(text):
        (tmp_path / "qpos.csv").write_text(text.replace("|", "\n") + "\n", "utf-8")
        return read_qpo_table(tmp_path / "qpos.csv")

    return read_from_text


def approx_first_point(measured):
    """Return the first point's value, lower error and upper error."""
    return pytest.approx([measured.value[0], *measured.error[:, 0]], nan_ok=True, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    "text",
    [
        "flux_erg_s_cm2,flux_err,freq_hz,freq_err|1.2e-8,4e-10,690,3",
        "Flux (10^-8 erg/s/cm2),err,Frequency (kHz),err|1.2,0.04,0.69,0.003",
        "Flux [×10⁻⁹ erg cm⁻² s⁻¹];±;ν (Hz);σ|12,0;0,4;690;3",
        "freq_khz,freq_err_hz,flux_1e-8,flux_err|0.69,3,1.2,0.04",
        "F_bol (W/m2),e_F,kHz QPO frequency,e_freq|1.2e-11,4e-13,690,3",
        "Flux,FluxErr,Freq,FreqErr|1e-8 erg/s/cm^2,,Hz,Hz|1.2,0.04,690,3",
        "flux (10-11W/m2),err,freq,err|1.2,0.04,690,3",
        "FLUX (ERGS/SEC/CM2),ERR,FREQ (HZ),ERR|1.2e-8,4e-10,690,3",
        "flux,err,freq (1/s),err|1.2e-8,4e-10,690,3",
        "# flux flux_err freq freq_err|1.2e-8 4e-10 690 3",
        "flux,freq|(1.2 ± 0.04)e-8,690 +/- 3",
        r"$F_{\rm X}$ ($10^{-8}$ erg cm$^{-2}$ s$^{-1}$),$\nu$ (Hz)|$1.2\pm0.04$,$690\pm3$",
        "flux (erg/s/cm2),flux error (%),f (Hz),f_err|1.2e-8,3.3333333333,690,3",
        "flux (1d-9 erg/s/cm2),err,freq,err|12,0.4,690,3",
        "flux_1d-9,err,freq,err|12,0.4,690,3",
        "flux (1e-9 erg/s/cm2) fwhm freq|12.0±0.4 674±5 690±3|13.1±0.2 680±5 1022±9",
        "# flux_1e-9 freq|12.0 ± 0.4  690 +/- 3",
        "Flux,Fluxpos,Fluxneg,freq,err|1.2e-8,4e-10,-4e-10,690,3",
        "flux,err,freq_hz,err|1.2e-8,4e-10,690 Hz,3 Hz",
        "flux_1e-8,err,freq_hz|1.2e-8 erg/s/cm2,3.3333333333%,0.69 ± 0.003 kHz",
        "flux,err,freq,err|1.2e-8,4e-10,0.69kHz,0.003",
        "obsid,spin_freq,flux,err,fwhm,err,freq,err|30062-01,620,1.2e-8,4e-10,12,1,690,3",
    ],
)
def test_format_variants_give_the_same_point(read_qpos, text):
    observed = read_qpos(text)
    (series,) = observed.series
    assert observed.is_flux and series.name == "frequency"
    assert approx_first_point(series.brightness) == [1.2e-8, 4e-10, 4e-10]
    assert approx_first_point(series.frequency) == [690, 3, 3]


@pytest.mark.parametrize(
    "text",
    ["luminosity_erg_s,peak_hz|2e37,690", "L37,nu|2,690", "L_X (10^36 erg/s),QPO|20,690",
     "Lum (W),centroid|2e30,690", "flux,L,f|1e-8,2e37,690"],
)  # fmt: skip
def test_luminosities_without_errors(read_qpos, text):
    observed = read_qpos(text)
    assert not observed.is_flux
    assert approx_first_point(observed.series[0].brightness) == [2e37, np.nan, np.nan]
    assert approx_first_point(observed.series[0].frequency) == [690, np.nan, np.nan]


@pytest.mark.parametrize(
    "text",
    [
        "flux,freq,freq_err_minus,freq_err_plus|1e-8,690,2,5",
        "flux,freq,freq_err_upper,freq_err_lower|1e-8,690,5,2",
        "flux,freq,+err,-err|1e-8,690,+5,-2",
        "flux,freq,err_lo,err_hi|1e-8,690,2,5",
        "flux,freq,e_freq,E_freq|1e-8,690,2,5",
        "flux,nu_lower,nu_lower_err_lower,nu_lower_err_upper|1e-8,690,2,5",
        "flux,nu_L,nu_L_err_p,nu_L_err_m|1e-8,690,5,2",
        "flux,freq,freq_nerr,freq_perr|1e-8,690,2,5",
        "flux,Freq,Freqpos,Freqneg|1e-8,690,5,-2",
        "flux freq|1e-8 690+5-2",
        "flux,freq|1e-8,690 +5 -2",
        "flux,freq|1e-8,690+5/-2",
        "flux,freq|1e-8,$690_{-2}^{+5}$",
        "flux,freq|1e-8,690^{+5}_{-2}",
    ],
)
def test_asymmetric_errors_keep_their_sides(read_qpos, text):
    assert approx_first_point(read_qpos(text).series[0].frequency) == [690, 2, 5]


@pytest.mark.parametrize(
    "header",
    [
        "flux,freq_lower,freq_lower_err,freq_upper,freq_upper_err",
        "flux,Lower kHz QPO (Hz),err,Upper kHz QPO (Hz),err",
        "flux,nu_l,e_nu_l,nu_u,e_nu_u",
        "flux,ν₁,±,ν₂,±",
        "flux,lower_hz,lower_err,upper_hz,upper_err",
    ],
)
def test_twins_with_empty_cells(read_qpos, header):
    observed = read_qpos(f"{header}|1e-8,,,990,9|2e-8,760,3,1060,8|3e-8,830,4,--,|4e-8,,,,")
    lower, upper = observed.series
    assert (lower.name, upper.name) == ("lower", "upper")
    assert (lower.brightness.value.tolist(), upper.brightness.value.tolist()) == (
        [2e-8, 3e-8],
        [1e-8, 2e-8],
    )
    assert approx_first_point(lower.frequency) == [760, 3, 3] and approx_first_point(
        upper.frequency
    ) == [990, 9, 9]
    assert observed.notes == ["excluded because the flux or the frequency is missing: line 5"]


def test_twins_in_one_column_are_split_by_label(read_qpos):
    observed = read_qpos("flux,QPO,freq|1e-8,Upper,990|1e-8,lower,690|2e-8,lower,760|3e-8,,800")
    frequencies = {series.name: series.frequency.value.tolist() for series in observed.series}
    assert frequencies == {"lower": [690, 760], "upper": [990], "frequency": [800]}


@pytest.mark.parametrize(
    ("columns", "rms", "note"),
    [("rms (%),err|0.8,0.1", 0.008, None), ("rms_pct,rms_err|0.8,0.1", 0.008, None),
     ("rms,err|8,1", 0.08, "is read in %"), ("rms,err|0.08,0.01", 0.08, "as a fraction")],
)  # fmt: skip
def test_rms_is_converted_to_fraction_and_inferred_unit_is_noted(read_qpos, columns, rms, note):
    header, row = columns.split("|")
    observed = read_qpos(f"flux,freq,{header}|1e-8,690,{row}")
    assert approx_first_point(observed.series[0].rms) == [rms, rms / 8, rms / 8]
    assert [note in text for text in observed.notes] == [True] * bool(note)


@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")
@pytest.mark.parametrize("has_units", [True, False])
@pytest.mark.parametrize(
    "format_name", ["ascii.mrt", "ascii.latex", "ascii.aastex", "ascii.ipac", "votable"]
)
def test_astropy_formats_keep_values_units_and_line_numbers(tmp_path, format_name, has_units):
    flux_scale, frequency_scale = (1e-9, 1e3) if has_units else (1, 1)
    table = Table({"obsid": ["a; 1", "b", "unused"], "rms": [8.0, 9.0, 7.0]})
    table["flux"] = np.round(np.array([1.25e-8, 2e-8, 3e-8]) / flux_scale, 12)
    table["freq"] = MaskedColumn(np.array([690, 700, 1]) / frequency_scale, mask=[0, 0, 1])
    table["e_freq"] = MaskedColumn(np.array([3, 4, 5]) / frequency_scale, mask=[0, 1, 0])
    if has_units:
        table["flux"].unit, table["rms"].unit = units.Unit("1e-9 erg/(s cm2)"), "%"
        table["freq"].unit = table["e_freq"].unit = "kHz"
    table.write(path := tmp_path / "qpos.txt", format=format_name)
    observed = read_qpo_table(path)
    (series,) = observed.series
    np.testing.assert_allclose(series.brightness.value, [1.25e-8, 2e-8])
    np.testing.assert_allclose(series.frequency.value, [690, 700])
    np.testing.assert_allclose(series.frequency.error, [[3, np.nan]] * 2)
    np.testing.assert_allclose(series.rms.value, [0.08, 0.09])
    line_number = path.read_text().partition("unused")[0].count("\n") + 1
    line_number -= format_name == "votable"  # the row's tag precedes its first cell
    assert f"excluded because the flux or the frequency is missing: line {line_number}" in (
        observed.notes
    )


def test_deluxetable_of_a_paper_is_read(read_qpos):
    observed = read_qpos(r"""\begin{deluxetable*}{ccc}
        \tablecaption{QPOs}
        \tablehead{
        \colhead{$F_{\rm X}$} & \colhead{$\nu_l$} & \colhead{$\nu_u$} \\ % names
        \colhead{($10^{-9}$ erg cm$^{-2}$ s$^{-1}$)} & \colhead{(Hz)} & \colhead{(Hz)}
        }
        \startdata
        $12.0\pm0.4$ & $690^{+5}_{-2}$ & \nodata \\
        $13.0\pm0.4$ & $700 \pm 3$ & $1000\pm9$ \\
        \enddata
        \end{deluxetable*}""")
    lower, upper = observed.series
    assert approx_first_point(lower.frequency) == [690, 2, 5]
    assert approx_first_point(upper.brightness) == [1.3e-8, 4e-10, 4e-10]


@pytest.mark.parametrize(
    "text",
    ["luminosity (Edd),err,freq|0.1,0.01,690", "L/L_Edd,err,freq|0.1,0.01,690",
     "L (% L_Edd),err,freq|10,1,690", "luminosity,err,freq|0.1 Edd,0.01,690"],
)  # fmt: skip
def test_eddington_unit_uses_the_star_of_the_campaign(tmp_path, text):
    (path := tmp_path / "qpos.csv").write_text(text.replace("|", "\n"))
    runs_path = tmp_path / "runs.csv"
    runs_path.write_text("status,mass,opacity\ncomplete,2,0.3975\ncomplete,2,0.3975\n")
    brightness = read_qpo_table(path, tmp_path).series[0].brightness
    expected = 2 * 1.2577e38  # for ionised hydrogen
    assert (brightness.value[0], brightness.error[0, 0]) == pytest.approx(
        (0.1 * expected, 0.01 * expected), rel=1e-3
    )
    runs_path.write_text("status,mass,opacity\ncomplete,2,0.34\ncomplete,1.4,0.34\n")
    with pytest.raises(SpreadlayerError, match="one mass and one opacity"):
        read_qpo_table(path, tmp_path)


def test_unused_columns_and_upper_limits_are_noted(read_qpos):
    observed = read_qpos("flux (2-10 keV),freq,Q,rms (%)|1e-8,690,80,<2|2e-8,700,90,5")
    assert observed.band == "2-10 keV"
    assert observed.series[0].rms.value == pytest.approx([np.nan, 0.05], nan_ok=True)
    assert observed.notes == [
        "upper limits in column rms (%) are not used: line 2", "columns not used: Q",
    ]  # fmt: skip


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("flux,freq|1.2,690", "line 2, column flux: '1.2' is not a flux"),
        ("flux,freq|1e-8,0.69", r"as in frequency \(kHz\)"),
        ("flux,freq|1e-8,690|2e-8,-999", "line 3, column freq"),
        ("flux (mCrab),freq|120,690", "'mCrab' is not a unit of flux"),
        ("flux (erg/s),freq|1e37,690", "is not a unit of flux"),
        ("rate,freq|1200,690", "no column of flux or luminosity among rate, freq"),
        ("log L,freq|37.2,690", "column log L holds logarithms"),
        ("logFX,e_logFX,freq|-8.1,0.02,690", "column logFX holds logarithms"),
        ("flux,freq (GHz)|1e-8,1e300", "'1e300' is not a frequency"),
        ("flux,freq,err (GHz)|1e-8,690,1e300", "as large as the frequency"),
        ("flux,freq_hz|1e-8,690 km", "line 2: column freq_hz: 'km' is not a unit of frequency"),
        ("luminosity (Edd),freq|0.1,690", "the unit Edd needs a campaign"),
        ("<VOTABLE><RESOURCE>", "not a readable VOTable table"),
        ('<VOTABLE><STREAM href="rows.bin"/></VOTABLE>', "its data are in another file"),
        (r"\begin{tabular}{cc}|flux & freq|1e-8 & 690 & 3", "not a readable LaTeX table"),
        ("flux,spin_freq|1e-8,620", "no column of frequency"),
        ("1e-8,690|2e-8,700", "name the columns"),
        ("flux,freq,freq_lo,freq_hi|1e-8,690,687,693", "an error, a bound or a second QPO"),
        ("flux,freq,err,err|1e-8,690,1e-9,3", "describe the same quantity"),
        ("flux,err_lower,err_upper,nu_lower|1e-8,1e-9,1e-9,690", "may be the error of the flux"),
        ("flux,err,upper,err,lower|1e-8,1e-9,990,3,690", "the error of either twin"),
        ("flux,freq,freq_err_plus|1e-8,690,3", "one side only"),
        ("flux,freq (kHz),freq_err|1e-8,0.69,3", "as large as the frequency"),
        ("flux,freq,freq_err|1e-8,690,-3", "negative error"),
        ("flux,freq|1e-8,690|2e-8,690-700|3e-8,710", "line 3, column freq: '690-700' is not a"),
        ("flux,freq|<1e-8,690|2e-8,700", "is not a number"),
        ("flux,freq|1.2e-8 ± 0.1,690", "is not a number"),
        ("flux,freq|1.2 ± 0.1e-8,690", "is not a flux"),
        (
            "id,flux,freq|a,1e-8,690|b,2e-8,700|Total,3e-8,1390",
            r"line 4 \(Total\) is a summary row",
        ),
        ("flux,freq|1e-8,|,690", "no row has both"),
        pytest.param("flux,freq" + "|1e-8,690" * (MAX_ROWS + 1), "10,000 rows", id="long"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_ambiguous_or_invalid_table_is_rejected(read_qpos, text, message):
    with pytest.raises(SpreadlayerError, match=f"qpos.csv: .*{message}"):
        read_qpos(text)
