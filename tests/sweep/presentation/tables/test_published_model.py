"""Every output publishes the most complete light-curve model, and names it."""

import itertools

import pandas as pd
import pytest
from astropy.table import Table
from synthetic_layers import RATES, SyntheticLayers, compute_frequency, compute_luminosity

from spreadlayer.sweep.analysis.assessment import get_assessment
from spreadlayer.sweep.catalogue.gathering import write_data_files
from spreadlayer.sweep.catalogue.lightcurve_models import describe_model, keep_published_model
from spreadlayer.sweep.catalogue.loading import ResultTables
from spreadlayer.sweep.observations.comparison import statistics
from spreadlayer.sweep.observations.readers.qpos import read_qpo_table
from spreadlayer.sweep.presentation.figures.relation import build_relation_chart as draw_relation
from spreadlayer.sweep.presentation.report.html_tables import build_html_table
from spreadlayer.sweep.presentation.report.page_index import PageIndex
from spreadlayer.sweep.presentation.tables import comparison, latex, qpo, relation, steady_summary
from spreadlayer.sweep.presentation.tables.findings import CampaignFindings
from spreadlayer.sweep.presentation.tables.row_selection import apply_display_rules
from spreadlayer.sweep.presentation.tables.terminal import format_text_table

#: From the least complete to the most.
MODELS = list(
    itertools.product(
        ["newtonian", "newtonian+disc", "relativistic", "relativistic+disc"],
        ["2-10 keV", "bolometric"],
    )
)
COMPLETE, NEWTONIAN = ("relativistic+disc", "bolometric"), ("newtonian", "bolometric")
CAPTION = (
    "Relativistic bolometric light curves with occultation by the disc omit oblateness, "
    "frame dragging and limb darkening."
)


def build_rows(models, run_id="a"):
    rows = pd.DataFrame(models, columns=["lightcurve", "band"])
    return rows.assign(run_id=run_id, steady=True)


def test_most_complete_model_is_published_regardless_of_order():
    for pair in itertools.permutations(MODELS, 2):
        (kept,) = keep_published_model(build_rows(pair)).itertuples()
        assert (kept.lightcurve, kept.band) == max(pair, key=MODELS.index)


def test_model_missing_from_one_run_drops_no_rate():
    rows = pd.concat([build_rows([COMPLETE, NEWTONIAN]), build_rows([NEWTONIAN], "b")])
    assert list(keep_published_model(rows)["run_id"]) == ["a", "b"]


@pytest.mark.parametrize(("kind", "band"), MODELS)
def test_caption_lists_the_omitted_effects(kind, band):
    name, _, omitted = describe_model(kind, band).partition(" omit ")
    assert name.lower().startswith(f"{kind.removesuffix('+disc')} {band.lower()}")
    assert ("light bending" in omitted) == ("newtonian" in kind)
    assert ("disc" in name, "disc" in omitted) == ("disc" in kind, "disc" not in kind)


@pytest.fixture(params=[(COMPLETE, NEWTONIAN), (NEWTONIAN, COMPLETE)])
def results(request, tmp_path):
    """The Newtonian observer infers 2.2 times the luminosity, and sees stronger and more peaks."""
    layers = SyntheticLayers()
    for mdot, (kind, band) in itertools.product(RATES[:3], request.param):
        is_newtonian = kind == "newtonian"
        peaks = [(compute_frequency(mdot), 1, 0.01)]
        if is_newtonian:
            peaks.append((2.7 * compute_frequency(mdot), 2, 0.05))
        factor = 2.2 if is_newtonian else 1
        row = {
            "lightcurve": kind,
            "band": band,
            "flux_erg_s_cm2": factor * compute_luminosity(mdot) / 1e46,
        }
        layers.add_run(mdot, peaks, brighter=factor, row=row)
    layers.write_tables(tmp_path)
    return ResultTables(tmp_path)


def test_table_summary_and_figure_use_and_name_the_published_model(results):
    table, fits = results[qpo.TABLE], results[relation.TABLE]
    assert list(table["luminosity_erg_s"]) == pytest.approx(
        [compute_luminosity(x) for x in RATES[:3]]
    )
    write_data_files(qpo.TABLE, table, results.directory)
    captions = [
        Table.read(results.directory / "qpo_table.ecsv").meta["lightcurve_model"],
        qpo.TABLE.tex(table, results),
        steady_summary.format_steady_summary(CampaignFindings(fits, results.steady)),
        draw_relation(fits, results.steady).subtitle,
        build_html_table(qpo.TABLE, table, PageIndex()).table.caption,
    ]
    for caption in captions:
        assert CAPTION in " ".join(caption.split()) and "Newtonian" not in caption
    assert draw_relation(fits, results.steady).notes[0].endswith("observer at 60°, newtonian.")
    every_model = " ".join(
        latex.render_latex_table(apply_display_rules(relation.TABLE), fits).split()
    )
    assert CAPTION in every_model and describe_model(*NEWTONIAN) in every_model


def test_compare_ranks_only_the_published_model(results):
    path, notes = results.directory / "qpos.csv", []
    rates = RATES[1:3]  # The points lie exactly on the Newtonian curve.
    points = {
        "luminosity_erg_s": [2.2 * compute_luminosity(x) for x in rates],
        "freq_hz": map(compute_frequency, rates),
    }
    pd.DataFrame(points).to_csv(path, index=False)
    fits = results[relation.TABLE]
    ranked = statistics.compare_with_observations(fits, results.steady, read_qpo_table(path), notes)
    assert set(ranked["lightcurve"]) == {"relativistic+disc"}
    assert any("not the newtonian ones" in note for note in notes)
    assert CAPTION in " ".join(format_text_table(comparison.TABLE, ranked).split())


def test_convergence_verdict_uses_the_published_model(results):
    verdict = get_assessment(results).points["mdot = 4e-9"]
    assert verdict.luminosity.finest.value == pytest.approx(compute_luminosity(RATES[0]))
    assert verdict.frequency.finest.azimuthal_m == 1
