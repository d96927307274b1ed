"""`spreadlayer plot`, through the command line and the Python API."""

import re
import subprocess
from pathlib import Path

import numpy as np
import PIL.Image
import pytest
from report_study import (
    SPECIAL_CHARACTER_NAME,
    UNSTEADY_FIGURES,
    copy_gathered_campaign,
    find_run_id,
    run_plot_command,
)
from requirements import require_program
from synthetic_families import RATES, SyntheticFamilies, compute_luminosity, compute_true_frequency

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.sweep import plot
from spreadlayer.sweep.cli.commands import plot as command_module
from spreadlayer.sweep.presentation.figures.registry import CAMPAIGN_FIGURES, RUN_FIGURES

pytestmark = pytest.mark.xdist_group("reported")


@pytest.fixture(scope="module")
def campaign(tmp_path_factory):
    return copy_gathered_campaign(tmp_path_factory)


@pytest.fixture
def run_file(campaign):
    return campaign.run_path(find_run_id(campaign, "coarse"))


@pytest.fixture(autouse=True)
def _use_empty_working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_every_run_figure_is_written_as_pdf(run_file, capsys):
    assert run_plot_command(run_file) == 0
    paths = [Path(line) for line in capsys.readouterr().out.splitlines()]
    assert paths == [Path("figures", f"{run_file.stem}-{name}.pdf") for name in UNSTEADY_FIGURES]
    for content in map(Path.read_bytes, paths):
        assert content.startswith(b"%PDF") and b"/Type3" not in content


def test_campaign_figures_are_written_as_png(campaign):
    options = ["--by", "resolution", "--format", "png", "--dpi", 40]
    assert run_plot_command(campaign.output, *options) == 0
    formats = {path.name: PIL.Image.open(path).format for path in Path("figures").iterdir()}
    stems = ["frequency-luminosity-by-resolution", "fpds-luminosity-by-resolution", "convergence"]
    assert formats == {f"{stem}.png": "PNG" for stem in stems}


def test_campaign_file_and_output_directory_give_identical_figures(campaign):
    for source, name in ((campaign.source, "a.png"), (campaign.output, "b.png")):
        options = ["--run", SPECIAL_CHARACTER_NAME, "-o", name, "--dpi", 40]
        assert run_plot_command(source, "dynamic-spectra", *options) == 0
    assert Path("a.png").read_bytes() == Path("b.png").read_bytes()
    assert PIL.Image.open("a.png").width == 2 * 5 * 40  # the campaign's two observers


def test_each_repeated_run_gets_a_file(campaign):
    options = ["--run", "coarse", "--run", "doomed", "--format", "png", "--dpi", 30]
    assert run_plot_command(campaign.output, "lightcurves", *options) == 0
    expected = {f"{find_run_id(campaign, name)}-lightcurves" for name in ("coarse", "doomed")}
    assert {path.stem for path in Path("figures").iterdir()} == expected


def test_gif_does_not_require_ffmpeg(run_file, monkeypatch, capsys):
    monkeypatch.setenv("PATH", "")
    assert run_plot_command(run_file, "movie", "-o", "belt.gif", "--dpi", 30, "--fps", 5) == 0
    with PIL.Image.open("belt.gif") as movie:
        assert (movie.n_frames, movie.info["duration"]) == (3, 200)
    assert run_plot_command(run_file, "movie", "-o", "belt.mp4") == 2
    assert "requires ffmpeg" in capsys.readouterr().err


def test_mp4_has_one_frame_per_snapshot(run_file):
    require_program("ffmpeg")
    assert run_plot_command(run_file, "movie", "--to", "12 ms", "-o", "a 'b'.mp4", "--dpi", 33) == 0
    probe = [require_program("ffprobe"), "-v", "error", "-of", "csv=p=0", "-show_entries",
             "stream=codec_name,pix_fmt,nb_frames", "a 'b'.mp4"]  # fmt: skip
    assert subprocess.check_output(probe, text=True).strip() == "h264,yuv420p,2"


@pytest.mark.parametrize(
    ("source", "arguments", "expected"),
    [
        ("run", ["spectre"], "did you mean spectra?"),
        ("run", ["spectrum"], "or use steady-spectra"),
        ("run", ["maps", "--at", "0", "--at", "0.01"], "--at takes one value, got 2"),
        ("output", ["maps", "--run", "coarse", "--run", "doomed", "-o", "a.pdf"], "use one --run"),
        ("output", ["relation", "--point", "a"], "the figures convergence, spectrum and energy"),
        ("output", ["spectrum", "--run", "coarse"], "no selected point is steady"),
        ("output", ["energy"], "no steady, trusted run has a peak"),
        ("run", ["convergence"], "a figure of a whole campaign"),
        ("run", ["maps", "-o", "maps.jpg"], "use pdf or png"),
        ("run", ["movie", "--format", "pdf"], "use gif or mp4"),
        ("run", ["-o", "all.pdf"], "give a directory"),
        ("run", ["maps", "--at", "5"], "use 0 to 0.024 s"),
        ("run", ["heating", "--from", "5"], "choose times from 0 to 0.024 s"),
        ("run", ["--from", "0.02", "--to", "0.01"], "swap them"),
        ("run", ["--window", "5"], "--window: 5 s is longer"),
        ("run", ["lightcurves", "--observer", "{colatitude: 9, relativistic: true}"], "surface"),
        ("run", ["peak-location"], "not steady: without a depletion_time"),
        ("output", ["relation"], "no accreting run has become steady"),
        ("output", ["relation", "--observer", "7"], "the campaign has 0°; 90°, not 7°"),
        ("output", ["growth"], "spreadlayer stability"),
        ("output", ["maps"], "a single run; select one with --run"),
        ("output", ["--by", "mdott"], "did you mean mdot?"),
        ("output", ["--run", "n16"], "matches 6 runs"),
        ("output", ["--run", "i0_n"], "one of coarse (mdot 0.001 M☉ yr⁻¹, "),
        ("output", ["convergence", "--flux"], "--flux applies only to the figure relation"),
        ("output", ["--data", "none.csv"], "none.csv"),
        ("run", ["--mode", "1"], "--mode applies only to a whole campaign"),
        ("output", ["--run", "corse"], "did you mean coarse?"),
        ("output", ["--run", "orphan"], "found 0"),
        ("output", ["--run", "damaged"], ".h5"),
        ("missing.h5", [], "no such run"),
        (".", [], "spreadlayer gather"),
    ],
)
def test_invalid_input_prints_one_error_and_writes_no_file(
    campaign, run_file, capsys, source, arguments, expected
):
    path = {"run": run_file, "output": campaign.output}.get(source, source)
    assert run_plot_command(path, *arguments) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert expected in message
    assert list(Path().iterdir()) == []


def test_python_api_and_command_give_identical_figures(campaign):
    options = ["--run", "coarse", "--observer", 90, "--to", "12 ms", "--dpi", 40]
    assert run_plot_command(campaign.source, "lightcurves", *options, "-o", "a.png") == 0
    figure = plot(campaign.source, "lightcurves", run="coarse", observer=90, stop=0.012)
    figure.savefig("b.png", dpi=40)
    assert Path("a.png").read_bytes() == Path("b.png").read_bytes()
    figure.savefig("b.pdf")
    assert b"/Type3" not in Path("b.pdf").read_bytes()
    with pytest.raises(SpreadlayerError, match="relation cannot be drawn: no accreting run"):
        plot(campaign.output)


def test_omitted_data_are_reported_without_title(capsys):
    SyntheticFamilies(2).write_tables(Path())
    assert run_plot_command(".", "--family", 1, "--no-title", "-o", "a.png", "--dpi", 30) == 0
    assert (
        capsys.readouterr().err
        == "note: a.png: Not shown: 1 secondary mode; the observer at 70°.\n"
    )
    with pytest.warns(UserWarning, match="Not shown: the observer at 70°"):
        figure = plot(".", family={"drag_coefficient": 3e-5}, mode=[1], title=False)
    assert not any(re.search("Not shown|Observer|omit", text.get_text()) for text in figure.texts)
    assert figure.axes[0].lines[-1].get_ydata() == pytest.approx(
        compute_true_frequency(2, compute_luminosity(np.array(RATES)))
    )


def test_help_and_manual_list_every_figure():
    manual = (Path(__file__).parents[4] / "docs" / "figures.md").read_text("utf-8")
    for name in [*RUN_FIGURES, *CAMPAIGN_FIGURES, "movie"]:
        assert name in command_module.run_command.__doc__
        assert f"| `{name}` |" in manual
