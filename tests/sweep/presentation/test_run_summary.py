"""The dissipation warning of the run summary."""

import pytest

from spreadlayer.core import Parameters, simulate
from spreadlayer.sweep.presentation.run_summary import summarise_run


@pytest.mark.slow
@pytest.mark.parametrize(("scheme", "warns"), [(1, True), (2, False)])
def test_summary_warns_of_dissipation_only_for_scheme_1(scheme, warns, tmp_path):
    simulate(Parameters(scheme=scheme, duration=0.005, tracer=False), tmp_path / "run.h5")
    summary = summarise_run(tmp_path / "run.h5")
    assert f"scheme {scheme} gives" in summary
    assert ("acts on the energy-containing scales" in summary) == warns
