"""Terminal summary of one run."""

import math
from pathlib import Path

from spreadlayer.core.quantities import BUDGETS, DEFAULT_TOLERANCE, LIMITERS, MAX_THICKNESS
from spreadlayer.core.storage.run_file import derived
from spreadlayer.core.storage.run_file.reader import Run, open_run
from spreadlayer.core.storage.run_file.trust import assess_trust
from spreadlayer.sweep.analysis.dissipation_flag import has_excess_dissipation
from spreadlayer.sweep.io.amounts import format_hms


def summarise_run(path: Path | str) -> str:
    """Return a run's status, and the maxima of its budget errors and limiter activity."""
    with open_run(path) as run:
        lines = {"run": run.run_id}
        if run.reason:
            lines["reason"] = run.reason
        if len(run.time):
            lines |= _summarise_diagnostics(run)
        title = f"{path}: {run.status} at t = {run.t_reached:g} s"
        if run.status != "complete":
            title += f" of {run.parameters.duration:g} s"
    return "\n".join([title, *(f"  {name:<15}{text}" for name, text in lines.items())])


def _summarise_diagnostics(run: Run) -> dict[str, str]:
    def format_max(name: str) -> str:
        return f"{run.series(name).max():.2g}"

    trust = assess_trust(run, DEFAULT_TOLERANCE)
    trusted = f"yes, every budget stays within {100 * DEFAULT_TOLERANCE:g}%"
    if run.status != "complete":
        trusted += " up to the last sample"
    if trust.reason:
        trusted = f"no, from t = {trust.until:g} s: {trust.reason}"
    active = [name for name in LIMITERS if name in run.series_names and run.series(name).any()]
    steps, retries = (int(run.series(name)[-1]) for name in ("steps", "retries"))
    errors = (f"{name.replace('_', ' ')} {format_max(f'{name}_error')}" for name in BUDGETS)
    return {
        "budget errors": ", ".join(errors),
        "trusted": trusted,
        **_summarise_physics(run),
        "spectral tail": f"up to {format_max('spectral_tail')} of the power in the highest degrees",
        **_summarise_dissipation(run),
        "limiters": ", ".join(f"{name} {format_max(name)}" for name in active) or "none active",
        "cost": (
            f"{steps:,} steps ({retries:,} retried), {format_hms(run.cost['wall_s'])} wall, "
            f"{format_hms(run.cost['cpu_s'])} CPU, threads {run.cost['threads']:g}"
        ),
    }


def _summarise_physics(run: Run) -> dict[str, str]:
    """Return the thickness H/R and the radiated fraction of the input power."""
    thickness = derived.compute_thickness_series(run)[1]
    mean_thickness = float(thickness[len(thickness) // 2 :].mean())
    text = f"the largest H/R averages {mean_thickness:.2g} in the second half"
    if mean_thickness > MAX_THICKNESS:
        text += f"; the model requires less than {MAX_THICKNESS:g}"
    lines = {"thickness": text}
    if run.parameters.cooling and run.parameters.eos != "polytropic":
        fraction = derived.compute_mean_radiated_fraction(run, slice(len(run.time) // 2, None))
        lines["radiated"] = f"{fraction:.1%} of the input power, in the second half"
    return lines


def _summarise_dissipation(run: Run) -> dict[str, str]:
    """Run files of format 1 lack the dissipation series."""
    if "numerical_heating" not in run.series_names:
        return {}
    heating, resolved = (run.series(n)[-1] for n in ("numerical_heating", "resolved_dissipation"))
    if not math.isfinite(heating + resolved):
        return {}
    lines = {
        "dissipation": f"scheme {run.parameters.scheme} gives {heating:.0%} of the heating, and "
        f"removes {resolved:.1e} of the large-scale energy per turnover time"
    }
    measured = {"numerical_heating": heating, "resolved_dissipation": resolved}
    cavity_max = run.series("cavity_fraction").max()
    if has_excess_dissipation(dict(run.parameters) | measured | {"cavity_fraction": cavity_max}):
        lines["warning"] = (
            "numerical dissipation acts on the energy-containing scales, or cavity_fraction is "
            "large; compare with a higher resolution"
        )
    return lines
