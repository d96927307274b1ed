"""Checks of an installation. Compiled code runs in subprocesses, so a crash is reported."""

from collections.abc import Iterator
from pathlib import Path

from spreadlayer.sweep.cli.doctor import installation, output
from spreadlayer.sweep.cli.doctor.results import CheckResult


def run_checks(target: Path | None, profile: str | None = None) -> Iterator[CheckResult]:
    """`target` is a campaign file or an output directory. `profile` adds a test job."""
    solver_works = True
    for result in installation.check_build():
        solver_works &= result.level != "error"
        yield result
    yield installation.check_packages()
    yield installation.check_mpi()
    yield installation.check_slurm()
    # The cost estimate benchmarks SHTns in this process, which a broken build would crash.
    yield (result := output.check_output(target, with_estimate=solver_works))
    if profile is None:
        return
    if not solver_works or result.level == "error":
        yield CheckResult("note", "job", "not submitted", "fix the errors above first")
        return
    from spreadlayer.sweep.cli.doctor.submission import check_job

    yield check_job(profile, output.resolve_output_directory(target))
