"""Parallel, cached stability analysis of the stars of a campaign."""

import math
import multiprocessing
import signal
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.parameters import Parameters
from spreadlayer.core.stability.steady_state import extract_star_parameters
from spreadlayer.core.storage.filesystem.access import make_directory
from spreadlayer.sweep.analysis.rows import Record
from spreadlayer.sweep.analysis.stability import records
from spreadlayer.sweep.campaign.automatic_rates import CACHE_DIRECTORY
from spreadlayer.sweep.campaign.model import Campaign, get_id_hash
from spreadlayer.sweep.io import progress
from spreadlayer.sweep.io.cpu_count import get_allowed_cores

Job = tuple[Callable[..., Record], tuple[Any, ...]]


@dataclass(frozen=True)
class StarStabilityResult:
    """The record of one star at one rate, and the record of its family's onset."""

    parameters: Parameters
    rate_as_typed: str | None
    record: Record
    onset: Record | None

    @property
    def listed_modes(self) -> list[Record]:
        """The modes up to the highest unstable m plus 1, or else the least damped mode."""
        modes = self.record["modes"]
        if self.record["verdict"] == "unstable":
            max_unstable_m = max(mode["m"] for mode in modes if mode["unstable"])
            return [mode for mode in modes if mode["m"] <= max_unstable_m + 1]
        if self.record["verdict"] == "stable":
            return [max(modes, key=lambda mode: mode["growth_per_s"])]
        return [{}]

    @property
    def onset_cells(self) -> Record:
        if not (onset := self.onset) or onset["note"]:
            return {}
        mode = onset["mode"]
        return {
            "onset_mdot": (onset["stable"] + onset["unstable"]) / 2,
            "onset_mdot_err": (onset["unstable"] - onset["stable"]) / 2,
            "onset_m": mode["m"],
            "onset_pattern_hz": mode["frequency_hz"] / mode["m"] if mode["m"] else math.nan,
        }


def compute_stability_input_key(campaign: Campaign) -> str:
    """Return the ids of the campaign's distinct stars, which are the inputs of stability.csv."""
    stars = (extract_star_parameters(run.parameters) for run in campaign.runs)
    return " ".join(sorted(set(map(_get_star_id, stars))))


def scan_stability(
    campaign: Campaign, cores: int | None, onsets: bool
) -> list[StarStabilityResult]:
    """Return a result for each star, ordered by family and then by ascending mdot.

    Runs that differ only in simulation settings, such as `resolution`, are one star.
    """
    typed_rates: dict[Parameters, str | None] = {}
    for run in campaign.runs:
        typed_rates.setdefault(extract_star_parameters(run.parameters), run.rate_as_typed)
    families: dict[str, list[Parameters]] = {_compute_family_id(star): [] for star in typed_rates}
    for star in sorted(typed_rates, key=lambda star: star.mdot):
        families[_compute_family_id(star)].append(star)

    make_directory(campaign.output / CACHE_DIRECTORY)
    jobs: dict[str, Job] = {
        _get_star_id(star): (records.compute_star_record, (star,)) for star in typed_rates
    }
    results = _load_or_compute_records(jobs, campaign.output, cores, "stars")

    onset_names, jobs = {}, {}
    for family, stars in families.items() if onsets else ():
        stable, unstable = _bracket_onset(stars, results)
        onset_names[family] = f"onset-{family}-{stable}-{unstable}-{stars[0].mdot}"
        jobs[onset_names[family]] = records.compute_onset_record, (stars[0], stable, unstable)
    results |= _load_or_compute_records(jobs, campaign.output, cores, "onsets")
    onset = {family: results[name] for family, name in onset_names.items()}
    return [
        StarStabilityResult(star, typed_rates[star], results[_get_star_id(star)], onset.get(key))
        for key, stars in families.items()
        for star in stars
    ]


def _get_star_id(star: Parameters) -> str:
    return get_id_hash(star.run_id)


def _compute_family_id(star: Parameters) -> str:
    return _get_star_id(star.model_copy(update={"mdot": 0.0}))


def _bracket_onset(
    stars: list[Parameters], results: dict[str, Record]
) -> tuple[float | None, float | None]:
    """Return (highest stable rate below the lowest unstable rate, lowest unstable rate)."""
    verdicts = {star.mdot: results[_get_star_id(star)]["verdict"] for star in stars if star.mdot}
    unstable = min((rate for rate, v in verdicts.items() if v == "unstable"), default=None)
    below = (rate for rate in verdicts if unstable is None or rate < unstable)
    return max((rate for rate in below if verdicts[rate] == "stable"), default=None), unstable


def _load_or_compute_records(
    jobs: dict[str, Job], directory: Path, cores: int | None, task: str
) -> dict[str, Record]:
    """Return the record of each job. Each new record is cached as soon as it is computed."""
    results = {name: record for name in jobs if (record := records.load_record(directory, name))}
    missing = {name: job for name, job in jobs.items() if name not in results}
    for name, record in run_jobs(missing, cores or len(get_allowed_cores())):
        records.store_record(directory, name, record)
        results[name] = record
        progress.report_progress(f"{len(results)} of {len(jobs)} {task}", len(results) / len(jobs))
    return results


def run_jobs(jobs: dict[str, Job], cores: int) -> Iterator[tuple[str, Record]]:
    """Yield the name and the result of each job, from up to `cores` processes."""
    if min(cores, len(jobs)) <= 1:
        yield from ((name, _run_single_threaded(*job)) for name, job in jobs.items())
        return
    # Workers exit silently on SIGINT; only the parent process reports it.
    with ProcessPoolExecutor(
        min(cores, len(jobs)),
        multiprocessing.get_context("spawn"),
        initializer=signal.signal,
        initargs=(signal.SIGINT, signal.SIG_DFL),
    ) as pool:
        names = {pool.submit(_run_single_threaded, *job): name for name, job in jobs.items()}
        try:
            yield from ((names[future], future.result()) for future in as_completed(names))
        except BrokenProcessPool:
            raise SpreadlayerError(
                "a worker process was killed, possibly out of memory; completed results are "
                "cached, so rerun with a smaller --cores"
            ) from None
        finally:
            pool.shutdown(cancel_futures=True)


def _run_single_threaded(function: Callable[..., Record], arguments: tuple[Any, ...]) -> Record:
    with threadpool_limits(1):
        return function(*arguments)
