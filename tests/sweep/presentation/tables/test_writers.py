import subprocess

import numpy as np
import pandas as pd
import pytest
from astropy.table import Table
from requirements import require_program
from synthetic_catalogue import FREQUENCY, TIME, SyntheticCatalogue

from spreadlayer.sweep.campaign.thresholds import THRESHOLDS
from spreadlayer.sweep.catalogue.loading import ResultTables, load_table
from spreadlayer.sweep.io.formats import write_table
from spreadlayer.sweep.presentation.tables import tracks
from spreadlayer.sweep.presentation.tables.convergence import TABLE as CONVERGENCE
from spreadlayer.sweep.presentation.tables.latex_escape import escape_latex
from spreadlayer.sweep.presentation.tables.steady_summary import format_track_summary
from spreadlayer.sweep.presentation.tables.writers import write_table_files

SPECIAL_NAMES = ["=1+1", r"[a] \input{x} 5% $_&#^~", "*é Σ 45°\nb"]


def write_all_tables(directory, catalogue, runs):
    write_table(runs, directory / "runs.csv")
    for suffix in ("csv", "parquet"):
        write_table(catalogue, directory / f"catalogue.{suffix}")
    results = ResultTables(directory)
    tables = tracks.TABLE, CONVERGENCE
    return [pd.read_csv(write_table_files(table, results[table], results)) for table in tables]


def summarise_tracks(directory):
    return format_track_summary(load_table(tracks.TABLE, directory))


@pytest.fixture(scope="module")
def directory(tmp_path_factory):
    """45 runs, so that the LaTeX tables are paginated and the terminal table is truncated."""
    directory, synthetic = tmp_path_factory.mktemp("output"), SyntheticCatalogue()
    for inclination in range(15):
        for name, n in zip(SPECIAL_NAMES, (32, 48, 64), strict=True):
            run = synthetic.add_run(name, resolution=n, inclination=inclination, mdot=3e-4)
            synthetic.add_track(run, FREQUENCY * (1 - 50 / n**2), trusted=(TIME < 0.4) | (n > 32))
            synthetic.add_track(run, np.full(20, 333.0), observer_deg=90.0, azimuthal_m=1)
    write_all_tables(directory, *synthetic.tables)
    return directory


def test_ecsv_has_units_and_csv_escapes_formulas(directory):
    table = Table.read(directory / "frequency_luminosity.ecsv")
    assert table["peak_max_hz"].quantity[1].to_value("kHz") == pytest.approx(1 / 3, rel=0.01)
    assert table["luminosity_min_erg_s"].unit == "erg/s" and table["mdot"].unit == "solMass/yr"
    row = Table.read(directory / "convergence.ecsv").to_pandas().query("unit == 'Hz'").iloc[0]
    assert row["extrapolated_low"] < row["value"] / (1 - 50 / 32**2) < row["extrapolated_high"]
    assert pd.read_csv(directory / "convergence.csv")["name"][0] == "'=1+1"


def test_ecsv_header_records_every_threshold(directory):
    stored = Table.read(directory / "frequency_luminosity.ecsv").meta["thresholds"]
    assert stored.keys() == vars(THRESHOLDS).keys()
    assert (stored["min_windows"], stored["jackknife_block_range"]) == (5, [4, 12])


def test_latex_compiles_without_packages(directory):
    (directory / "paper.tex").write_text(
        r"\documentclass{article}\begin{document}"
        r"\input{frequency_luminosity}\input{convergence}\end{document}"
    )
    command = [require_program("pdflatex"), "-halt-on-error", "-interaction=batchmode", "paper.tex"]
    subprocess.run(command, cwd=directory, check=True, capture_output=True)
    log = (directory / "paper.log").read_text(errors="replace")
    assert "Overfull" not in log
    assert "Float too large" not in log and "Missing character" not in log
    text = (directory / "frequency_luminosity.tex").read_text()
    assert text.count(r"$333$") == 45 and text.count(r"$0.3333\pm") == 45


def test_table_that_is_declared_in_analysis_has_its_caption(directory):
    assert "Each track of peaks" in (directory / "frequency_luminosity.tex").read_text()


def test_latex_special_characters_are_escaped():
    assert escape_latex(SPECIAL_NAMES[1]) == r"{[}a{]} $\backslash$input\{x\} 5\% \$\_\&\#\^{}\~{}"
    assert escape_latex(SPECIAL_NAMES[2]) == r"{*}\'{e} $\Sigma$ 45$^\circ$ b"


def test_terminal_table_is_truncated_and_shows_the_polar_view(directory):
    lines = summarise_tracks(directory).splitlines()
    assert lines[0].endswith("seen from 0 deg") and lines[-2].startswith("29 more rows")
    assert "no interval" in lines[-1]
    assert sum("0.3333 +/- " in line for line in lines) == 16
    assert lines[2] == "inclination 0 deg:"
    assert lines[3].split()[:7] == ["3e-4", "32", "=1+1", "0*", "16", "309-653", "1.00-9.44"]


def test_campaign_without_windows_gives_empty_tables(tmp_path):
    synthetic = SyntheticCatalogue()
    synthetic.add_track(synthetic.add_run(resolution=32))
    synthetic.add_run(resolution=48)
    catalogue, runs = synthetic.tables
    fits, convergence = write_all_tables(tmp_path, catalogue[:0], runs)
    assert fits.empty and "exponent" in fits and convergence.empty and "verdict" in convergence
    assert "no run has a measured window" in summarise_tracks(tmp_path)


@pytest.mark.parametrize("columns", [{"trusted": False}, {"frequency": np.nan}])
def test_campaign_without_trusted_peaks_gives_no_exponents(tmp_path, columns):
    synthetic = SyntheticCatalogue()
    for n in (32, 48, 64):
        synthetic.add_track(synthetic.add_run(resolution=n), **columns)
    fits, convergence = write_all_tables(tmp_path, *synthetic.tables)
    assert len(fits) == 3 and fits["exponent"].isna().all()
    assert set(convergence.query("unit == 'Hz'")["verdict"]) == {"too few resolutions"}
    assert "+/-" not in summarise_tracks(tmp_path)


def test_azimuthal_order_is_an_integer_if_another_run_has_no_peak(tmp_path):
    synthetic = SyntheticCatalogue()
    synthetic.add_track(synthetic.add_run(resolution=32), azimuthal_m=1)
    synthetic.add_track(synthetic.add_run(resolution=48), frequency=np.nan)
    write_all_tables(tmp_path, *synthetic.tables)
    first_row = summarise_tracks(tmp_path).splitlines()[2].split()
    assert first_row[1:3] == ["32", "1"]
