"""The notebook is stored without outputs, and runs from its first cell to its last."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOK = Path(__file__).parents[1] / "docs" / "notebook.ipynb"
#: Values of the notebook's campaign, and those at which it is tested.
SMALLER_VALUES = {
    "resolution: 48": "resolution: 16",
    "duration: 200 ms": "duration: 60 ms",
    "depletion_time: 30 ms": "depletion_time: 4 ms",
    "turn_on: 10 ms": "turn_on: 1 ms",
    "0.2 Edd, 0.25 Edd": "0.25 Edd",
}
#: The same runs and tables as a sweep's, without the time that Snakemake and the report take.
SWEEP_SUBSTITUTE = """
from spreadlayer import core, sweep
study = sweep.load_campaign("study.yaml")
for planned in study.runs:
    core.simulate(planned.parameters, study.run_path(planned.run_id))
!spreadlayer gather study.yaml
"""


def list_code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def test_notebook_is_stored_without_outputs():
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    nbformat.validate(notebook)
    assert not any(cell.outputs or cell.execution_count for cell in list_code_cells(notebook))


@pytest.mark.slow
@pytest.mark.docs
def test_notebook_runs_and_saves_a_figure(tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    campaign, sweep, *_, last = list_code_cells(notebook)
    for original, replacement in SMALLER_VALUES.items():
        assert original in campaign.source
        campaign.source = campaign.source.replace(original, replacement)
    assert sweep.source == "!spreadlayer sweep study.yaml"
    sweep.source = SWEEP_SUBSTITUTE

    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()

    assert any("image/png" in output.get("data", {}) for output in last.outputs)
    assert (tmp_path / "relation.pdf").read_bytes().startswith(b"%PDF")
