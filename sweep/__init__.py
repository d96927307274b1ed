"""Many runs: campaigns, launching, timing, the catalogue, the report and the command line."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from spreadlayer.sweep.analysis.convergence.extrapolation import extrapolate_limit
    from spreadlayer.sweep.campaign import load_campaign
    from spreadlayer.sweep.catalogue.loading import load_catalogue, load_steady
    from spreadlayer.sweep.catalogue.steady import steady_spectrum
    from spreadlayer.sweep.cli.plotting import plot
    from spreadlayer.sweep.presentation.tables.stability import load_stability
    from spreadlayer.sweep.presentation.tables.writers import load_relation

__all__ = [
    "extrapolate_limit",
    "load_campaign",
    "load_catalogue",
    "load_relation",
    "load_stability",
    "load_steady",
    "plot",
    "steady_spectrum",
]

_HOMES = {
    "extrapolate_limit": "analysis.convergence.extrapolation",
    "load_campaign": "campaign",
    "load_catalogue": "catalogue.loading",
    "load_relation": "presentation.tables.writers",
    "load_stability": "presentation.tables.stability",
    "load_steady": "catalogue.loading",
    "plot": "cli.plotting",
    "steady_spectrum": "catalogue.steady",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that `--help` loads neither YAML nor pandas."""
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    """Let `help` and completion find the names that are not imported yet."""
    return sorted({*globals(), *__all__})
