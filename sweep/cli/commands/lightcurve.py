from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from spreadlayer.sweep.cli.commands import define_option
from spreadlayer.sweep.io.process import print_notes


def run_command(
    run_file: Annotated[Path, typer.Argument(description="The run file; it may be unfinished.")],
    observer: Annotated[
        list[str] | None,
        define_option(
            "DEG",
            "An observer's colatitude, or an observer as in a campaign file. "
            "Repeatable. Default: 0, 45, 90 and 180.",
        ),
    ] = None,
    relativistic: Annotated[
        bool,
        typer.Option(
            "--relativistic", description="Add light bending, Doppler effects and delays."
        ),
    ] = False,
    band: Annotated[
        tuple[float, float] | None,
        define_option("LOW HIGH", "Count only photons between these energies, in keV."),
    ] = None,
    disc: Annotated[
        bool,
        typer.Option("--disc", description="Occult the far hemisphere by an opaque thin disc."),
    ] = False,
) -> None:
    """Write a run's light curves as CSV.

    The columns are time in s, then isotropic luminosities in erg/s. Any colatitude works without
    simulating again. --relativistic, --band and --disc require a run with surface_degree > 0.

    Example:
        spreadlayer lightcurve run.h5 > curves.csv
        spreadlayer lightcurve run.h5 --observer 60 --relativistic --band 2 10
    """
    import numpy as np

    from spreadlayer.core.observing.lightcurves import compute_observed_lightcurve
    from spreadlayer.core.quantities import DEFAULT_TOLERANCE
    from spreadlayer.core.storage.run_file.reader import open_run
    from spreadlayer.core.storage.run_file.trust import assess_trust
    from spreadlayer.sweep.cli.observers import parse_observers

    with_options = (
        replace(
            base,
            relativistic=base.relativistic or relativistic,
            band_kev=base.band_kev or band,
            disc=base.disc or disc,
        )
        for base in parse_observers(observer)
    )
    observers = list(dict.fromkeys(with_options))
    with open_run(run_file) as run:
        columns = [run.time, *(compute_observed_lightcurve(run, each)[1] for each in observers)]
        if run.status != "complete":
            print_notes(f"{run_file} ends at t = {run.t_reached:g} s ({run.status}: {run.reason})")
        if (trust := assess_trust(run, DEFAULT_TOLERANCE)).reason:
            print_notes(f"{run_file} is not trusted from t = {trust.until:g} s on: {trust.reason}")

    print(",".join(["time_s", *(each.label for each in observers)]))
    for row in np.column_stack(columns):
        time, *luminosities = row.tolist()
        print(",".join([f"{time:.15g}", *map(repr, luminosities)]))
