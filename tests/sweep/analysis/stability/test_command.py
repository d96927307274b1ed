"""`spreadlayer stability`, from a campaign file to its tables and figures."""

from contextlib import chdir
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.sweep import load_campaign, load_stability, plot
from spreadlayer.sweep.analysis.stability import records
from spreadlayer.sweep.cli import main
from spreadlayer.sweep.presentation.tables.stability_summary import write_stability

# The independent solver finds the standard layer stable at 8e-9 and unstable at 8.5e-9,
# where its antisymmetric wave with m = 10 grows at 17/s.
CAMPAIGN = """
output: results
fixed: {equations: paper}
runs:
  - {mdot: [8.5e-9, 8.35e-9], resolution: [32, 48]}
  - {mdot: 1e-8, inclination: 10}
"""


def run_stability(*arguments):
    with pytest.raises(SystemExit) as exit_info:
        main(["stability", *arguments])
    return exit_info.value.code


@pytest.fixture(scope="module")
def stability_table(tmp_path_factory):
    with chdir(tmp_path_factory.mktemp("stability")):
        Path("campaign.yaml").write_text(CAMPAIGN)
        assert run_stability("campaign.yaml", "--cores", "2") == 0
        yield load_stability("results")


@pytest.mark.slow
def test_table_has_the_modes_of_each_star_and_the_onset_of_each_family(stability_table):
    stable, unstable, tilted = (rows for _, rows in stability_table.groupby("mdot"))
    assert (stable["verdict"].tolist(), stable["unstable"].tolist()) == (["stable"], [False])
    mode = unstable.set_index(["azimuthal_m", "symmetry"]).loc[10, "antisymmetric"]
    assert mode["unstable"]
    assert mode["growth_per_s"] == pytest.approx(17, abs=3)
    assert mode["pattern_hz"] == pytest.approx(mode["frequency_hz"] / 10)
    max_unstable_m = unstable.loc[unstable["unstable"], "azimuthal_m"].max()
    assert unstable["azimuthal_m"].tolist() == sorted(2 * list(range(max_unstable_m + 2)))
    assert 8.35e-9 < mode["onset_mdot"] == stable["onset_mdot"].item() < 8.5e-9
    assert tilted["verdict"].item() == "failed" and "tilted" in tilted["note"].item()
    assert tilted[["unstable", "growth_per_s", "onset_mdot"]].isna().all(axis=None)
    assert "resolution" not in stability_table and "inclination" in stability_table
    assert Table.read("results/stability.ecsv")["growth_per_s"].unit == "1/s"
    assert "antisymmetric" in Path("results/stability.tex").read_text()


@pytest.mark.slow
def test_second_call_recomputes_only_the_corrupt_record(stability_table, monkeypatch, capsys):
    tilted = stability_table["star_id"].iloc[-1]
    Path(f"results/stability/{tilted}.json").write_text("{}")
    computed, original = [], records.compute_star_record
    monkeypatch.setattr(
        records, "compute_star_record", lambda star: computed.append(star) or original(star)
    )
    monkeypatch.setattr(records, "compute_onset_record", None)
    assert run_stability("campaign.yaml") == 0
    assert [star.inclination for star in computed] == [10]
    assert load_stability("results").equals(stability_table)
    output = capsys.readouterr().out
    assert "tilted by 10" in output and "Onset of instability" in output


def assert_points_drawn(figure_name, expected_points):
    axes = plot("results", figure_name).axes[0]
    arrays = [x.get_xydata() for x in axes.lines] + [x.get_offsets() for x in axes.collections]
    drawn = np.concatenate(arrays)
    assert len(expected_points)
    for point in expected_points:
        assert np.isclose(drawn, point, rtol=1e-6, atol=0).all(axis=1).any(), point


@pytest.mark.slow
def test_growth_and_onset_figures_show_the_rates_of_the_table(stability_table):
    growing = stability_table.query("growth_per_s > 0 and azimuthal_m > 0")
    assert_points_drawn("growth", growing[["azimuthal_m", "growth_per_s"]].to_numpy(float))
    fastest = stability_table.groupby("mdot")["growth_per_s"].max().dropna()
    assert_points_drawn("onset", [*fastest.items(), (growing["onset_mdot"].iloc[0], 0)])


@pytest.mark.slow
def test_steady_layer_figure_shows_the_rotation_and_verdict_of_each_star(stability_table):
    stars = stability_table.dropna(subset="equator_hz").drop_duplicates("mdot")
    lines = plot("results", "steady-layer").axes[0].lines
    equator_hz = [line.get_ydata()[np.abs(line.get_xdata()).argmin()] for line in lines]
    assert equator_hz == pytest.approx(stars["equator_hz"].tolist(), rel=1e-3)
    assert [line.is_dashed() for line in lines] == (stars["mdot"] == 8.5e-9).tolist()


@pytest.mark.slow
def test_wave_figure_has_the_order_and_symmetry_of_the_fastest_mode(stability_table):
    mode = stability_table.loc[stability_table["growth_per_s"].idxmax()]
    (image,) = plot("results", "wave").axes[0].images
    values = np.asarray(image.get_array()) - 0.5  # zero is at the centre of the colour scale
    longitude_span_deg = image.get_extent()[1]
    period_count = np.abs(np.fft.rfft(values)).sum(axis=0).argmax()
    assert period_count * 360 / longitude_span_deg == pytest.approx(mode["azimuthal_m"])
    sign = -1 if mode["symmetry"] == "antisymmetric" else 1
    assert values[::-1] == pytest.approx(sign * values, abs=1e-3)


def test_campaign_without_a_steady_solution_has_failed_rows_and_no_figures(tmp_path):
    (tmp_path / "c.yaml").write_text(f"output: {tmp_path}/out\nmdot: [0, 1e-3]\n")
    with pytest.raises(SpreadlayerError, match="run `spreadlayer stability`"):
        load_stability(tmp_path / "out")
    table = write_stability(load_campaign(tmp_path / "c.yaml"), cores=1)
    assert table["verdict"].tolist() == ["failed", "failed"]
    with pytest.raises(SpreadlayerError, match="has a growing wave"):
        plot(tmp_path / "out", "wave")


def test_campaign_without_a_sink_is_rejected_before_any_analysis(tmp_path, capsys):
    (tmp_path / "c.yaml").write_text(f"output: {tmp_path}/out\nmdot: 1e-3\n")
    assert run_stability(str(tmp_path / "c.yaml")) == 2
    assert "set depletion_time" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
