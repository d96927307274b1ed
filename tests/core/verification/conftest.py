"""These tests are small by default. `make verify` runs them at full size and lists the figures."""

import hashlib
import os
from pathlib import Path

import pytest

from spreadlayer.core import simulate
from spreadlayer.sweep import load_campaign

CAMPAIGNS = Path(__file__).parents[3] / "workflows" / "campaigns"
CORE = Path(__file__).parents[3] / "core"
FULL_SIZE = os.environ.get("SPREADLAYER_FULL_SIZE") == "1"
MEASUREMENTS = []


def compute_core_digest():
    sources = sorted(path for path in CORE.rglob("*") if path.suffix in (".py", ".c", ".h"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:10]


def pytest_terminal_summary(terminalreporter):
    if MEASUREMENTS and terminalreporter.config.option.verbose > 0:
        terminalreporter.section("measured")
        for line in MEASUREMENTS:
            terminalreporter.line(line)


@pytest.fixture
def select_size():
    """Return a function that selects between the small and the full-size value."""
    return lambda small, full: full if FULL_SIZE else small


@pytest.fixture
def record_value(request):
    """Return a function that records a value for the terminal summary and returns it."""

    def record_value(label, value):
        MEASUREMENTS.append(f"{request.node.name}: {label} = {value:.4g}")
        return value

    return record_value


@pytest.fixture
def simulate_shipped_runs(tmp_path):
    """Simulate the runs of a shipped campaign whose names start with a prefix; yield their files.

    At full size they are kept in the campaign's output directory, and repeated only when the solver
    changes. Otherwise the HR runs are skipped, and the others use the `small` overrides.
    """

    def simulate_runs(campaign_name, prefix, **small):
        campaign = load_campaign(CAMPAIGNS / f"{campaign_name}.yaml")
        selected = [run for run in campaign.runs if run.name.startswith(prefix)]
        assert selected
        for run in selected:
            parameters = run.parameters
            path = campaign.output / f"verified-{compute_core_digest()}" / f"{run.run_id}.h5"
            if not FULL_SIZE:
                if run.name.endswith("HR"):
                    continue
                parameters, path = parameters.model_copy(update=small), tmp_path / path.name
            path.parent.mkdir(parents=True, exist_ok=True)
            assert simulate(parameters, path).status == "complete"
            yield run.name, path

    return simulate_runs
