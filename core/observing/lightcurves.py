"""Entry point for all kinds of light curve of a run."""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.observing import surface
from spreadlayer.core.observing.observer import Observer
from spreadlayer.core.parameters import Parameters

Real = NDArray[np.float64]


class ObservableRun(Protocol):
    """The members of a stored run from which light curves are computed."""

    @property
    def run_id(self) -> str: ...
    @property
    def parameters(self) -> Parameters: ...
    @property
    def time(self) -> Real: ...
    def lightcurve(self, observer_deg: float, /) -> Real: ...
    def surface(self, start: int, stop: int, /) -> NDArray[np.complex64]: ...


def compute_observed_lightcurve(run: ObservableRun, observer: Observer) -> tuple[Real, Real]:
    """Return the run's sample times in s, and the isotropic luminosity 4πD²F in erg/s at each.

    Relativistic times are arrival times of the ray from the centre of the star's image.

    Example:
        with open_run("run.h5") as run:
            time, luminosity = observe(run, Observer(45))
    """
    time = np.asarray(run.time)
    if not observer.needs_surface:
        return time, run.lightcurve(observer.colatitude_deg)
    return time, compute_surface_lightcurve(run, observer)


def compute_surface_lightcurve(
    run: ObservableRun, observer: Observer, *, by_order: bool = False
) -> Real:
    """Return the luminosity in erg/s from the surface record; with `by_order`, indexed (time, m).

    Example:
        luminosity = compute_surface_lightcurve(run, Observer(45, disc=True))
    """
    if not run.parameters.surface_degree:
        raise SpreadlayerError(
            f"run {run.run_id} has no surface record, which the observer {observer.label} needs; "
            f"simulate it again into a new file or output directory with "
            f"surface_degree = {surface.DEFAULT_DEGREE}"
        )

    # Imported here, because it loads scipy, which Newtonian bolometric light curves do not need.
    from spreadlayer.core.observing.relativity.lightcurve import (
        compute_lightcurve,
        compute_lightcurve_by_order,
    )

    compute_curve = compute_lightcurve_by_order if by_order else compute_lightcurve
    try:
        return compute_curve(run.parameters, observer, run.surface, len(run.time))
    except SpreadlayerError as error:
        raise SpreadlayerError(f"run {run.run_id}, observer {observer.label}: {error}") from error
