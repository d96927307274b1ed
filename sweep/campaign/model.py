"""A validated campaign, expanded into runs."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from spreadlayer.core.observing.observer import Observer
from spreadlayer.core.parameters import Parameters
from spreadlayer.core.parameters.models import ModelName
from spreadlayer.sweep.campaign.analysis import AnalysisSettings
from spreadlayer.sweep.campaign.converge import ConvergeSettings


@dataclass(frozen=True)
class PlannedRun:
    """One simulation. `name` is the label of its entry under `runs`, and need not be unique.

    `parameters` are in the units of `Parameters`, such as s and solMass/yr. `rate_as_typed`
    is the rate as the campaign gives it, such as `1e-8`, `0.3 Edd` or `L = 0.1 Edd`, and None
    for the default or a table of rates. `point_name` has the values, as typed, that distinguish the
    run's point from the campaign's others. It is the same for every resolution and seed.

    >>> planned = campaign.runs[0]
    >>> planned.run_id == planned.parameters.run_id
    True
    """

    parameters: Parameters
    name: str | None = None
    rate_as_typed: str | None = None
    point_name: str = field(default="", compare=False)

    @cached_property
    def run_id(self) -> str:
        """The run's id, which is also the name of its file."""
        return self.parameters.run_id

    @property
    def parent(self) -> str | None:
        """The id of the run that this one continues."""
        return self.parameters.parent


@dataclass(frozen=True)
class Campaign:
    """The runs of a campaign, parents first, and how they are observed and analysed.

    `notes` are messages for the user about changes to the input, such as merged points, and about
    implausible values. Observers' colatitudes are in degrees, and the analysis is in s and Hz.
    `converge` is None unless the campaign has that key. With it, `points` are the runs that the
    file requests, and `runs` also contains their extensions and refinements. `model` is the given
    or inferred set of defaults, and `model_defaults` has the values that it set, by key.
    `replicas` is the number of seeds of each run. Without `converge`, `runs` contains them all.

    >>> from spreadlayer.sweep import load_campaign
    >>> campaign = load_campaign("campaign.yaml", {"inclination": [0, 45]})
    >>> campaign.varied
    ('inclination',)
    """

    source: Path
    output: Path
    runs: tuple[PlannedRun, ...]
    observers: tuple[Observer, ...]
    analysis: AnalysisSettings
    notes: tuple[str, ...] = ()
    converge: ConvergeSettings | None = None
    points: tuple[PlannedRun, ...] = ()
    model: ModelName = "paper"
    model_defaults: Mapping[str, tuple[Any, ...]] = field(default_factory=dict, compare=False)
    replicas: int = 1

    @cached_property
    def varied(self) -> tuple[str, ...]:
        """The parameters that differ between runs, in the order of `Parameters`."""
        rows, names = [vars(run.parameters) for run in self.runs], Parameters.model_fields
        return tuple(name for name in names if any(row[name] != rows[0][name] for row in rows))

    @cached_property
    def by_id(self) -> dict[str, PlannedRun]:
        """The runs, keyed by `run_id`."""
        return {run.run_id: run for run in self.runs}

    def run_path(self, run_id: str) -> Path:
        """Return the path of a run's file.

        >>> campaign.run_path(campaign.runs[0].run_id).parent.as_posix()
        'results/demo/runs'
        """
        return get_run_path(self.output, run_id)


def get_run_path(output_directory: Path, run_id: str) -> Path:
    return output_directory / "runs" / f"{run_id}.h5"


def get_id_hash(run_id: str) -> str:
    """Return the hash of the parameters, with which `run_id` ends."""
    return run_id.rpartition("_")[2]
