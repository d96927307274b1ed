"""Reading a run: complete, failed, partial, or still running."""

import logging
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.observing import moments
from spreadlayer.core.observing.lightcurves import compute_surface_lightcurve
from spreadlayer.core.observing.observer import Observer
from spreadlayer.core.quantities import DEFAULT_TOLERANCE
from spreadlayer.core.storage.filesystem.access import is_file
from spreadlayer.core.storage.filesystem.io_retry import StorageError
from spreadlayer.core.storage.filesystem.locks import find_live_claim
from spreadlayer.core.storage.header import Arrays, Floats, iter_blocks
from spreadlayer.core.storage.migrations import compute_restart_errors
from spreadlayer.core.storage.run_file.hdf5 import DEFAULT_OBSERVERS, RunFile
from spreadlayer.core.storage.run_file.packing import compute_colatitudes_deg
from spreadlayer.core.storage.run_file.status import derive_run_state, resolve_run_path, scan_run
from spreadlayer.core.storage.run_file.trust import assess_trust

if TYPE_CHECKING:
    import xarray

#: A colatitude, in degrees or with a unit, or a mapping as under a campaign's `observers`.
AnyObserver = float | str | Mapping[str, Any] | Observer

log = logging.getLogger(__name__)


def open_run(path: PathLike[str] | str) -> Run:
    """Open a run for reading, preferably in a `with` statement.

    An unfinished run is read as of its last checkpoint. Raises `SpreadlayerError` if there is no
    readable run at `path`. Arrays are in cgs units, and angles in degrees.

    >>> with open_run("run.h5") as run:
    ...     luminosity = run.lightcurve(45)  # erg/s at each of run.time, which is in s
    ...     print(run.status, len(luminosity) == len(run.time))
    complete True
    """
    return Run(Path(path))


class Run:
    """One run. Data are read on demand; they are in cgs units unless a name says otherwise.

    `open_run` creates one. In the examples of its methods, `run` is opened like this:

    >>> with open_run("run.h5") as run:
    ...     print(run.parameters.resolution, run.status, run.failure)
    16 complete None
    """

    def __init__(self, path: Path):
        self.path = path
        resolved_path = resolve_run_path(path)
        self._absolute_path = resolved_path.absolute()
        claim = find_live_claim(resolved_path)
        self._scan = scan_run(resolved_path)
        if self._scan.latest is None:
            raise SpreadlayerError(
                f"{path}: there is no such run; check the path, or create it with `spreadlayer run`"
            )
        self._source = self._scan.latest
        header = self._source.header
        errors = [self._scan.file_error, *self._scan.corrupt_checkpoints.values()]
        for error in filter(None, errors):
            log.warning("warning: %s; reading %s instead", error, self._source.path)

        state = derive_run_state(self._scan, header.parameters.duration, claim)
        self.parameters = header.parameters
        self.run_id = header.parameters.run_id
        #: "complete", "failed" or "partial". A run that is being written is partial.
        self.status: str = "partial" if state.status == "running" else state.status
        self.reason = "still running" if state.status == "running" else state.reason
        #: The time, location and cause of a breakdown, or None.
        self.failure = header.breakdown
        self.t_reached = header.t_reached
        #: `wall_s` and `cpu_s` summed over all writer processes, and the last one's `threads`.
        self.cost = header.cost
        self.versions = header.versions
        #: The solver digests of the run and its ancestors, oldest first; "unknown" if unrecorded.
        self.solver_digests = header.solver_digests

    def close(self) -> None:
        """Close the files.

        >>> open_run("run.h5").close()
        """
        self._scan.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()

    def __fspath__(self) -> str:
        """An open run is accepted wherever the path of a run file is."""
        return str(self._absolute_path)

    def __repr__(self) -> str:
        return f"<Run {self.run_id}: {self.status} at t = {self.t_reached:g} s>"

    @cached_property
    def time(self) -> Floats:
        """Times of the samples in s, evenly spaced."""
        return self._read_column("series", "time")

    @property
    def series_names(self) -> tuple[str, ...]:
        """The names that `series` accepts."""
        return self._get_column_names("series")

    def series(self, name: str, first: int = 0, stop: int | None = None) -> Floats:
        """Return a budget or a diagnostic at each of `time`; `quantities.SERIES` has units.

        >>> accreted = run.series("mass")[-1] - run.series("mass")[0]  # g
        """
        values = self._read_column("series", name, slice(first, stop))
        if name.endswith("_error") and name in self._restart_errors:
            return np.maximum(values, self._restart_errors[name])
        return values

    @cached_property
    def _restart_errors(self) -> dict[str, float]:
        """Lower bounds of the budget errors, if the parent is in the same directory."""
        parent_path = self._absolute_path.parent / f"{self.parameters.parent}.h5"
        has_parent = self.parameters.parent is not None and parent_path != self._absolute_path
        if not has_parent or not is_file(parent_path):
            return {}
        try:
            with Run(parent_path) as parent:
                return compute_restart_errors(self, parent)
        except StorageError:
            raise
        except SpreadlayerError:  # a corrupt parent is reported when it is opened directly
            return {}

    def trusted_until(self, tolerance: float = DEFAULT_TOLERANCE) -> float:
        """Return the first time in s at which a budget's error exceeds `tolerance`, or infinity.

        A steady run is untrusted from its start if its luminosity deviates from its input power
        by more than `tolerance`.

        >>> trusted = run.time < run.trusted_until(0.01)  # all budgets within 1%
        """
        return assess_trust(self, tolerance).until

    def moments(self, first: int = 0, stop: int | None = None) -> NDArray[np.complex128]:
        """Return moments of Q⁻ in erg/s/cm² for samples `first:stop`; see `list_moment_indices`.

        >>> len(run.moments(0, 10))
        10
        """
        return self._read_column("moments", "flux", slice(first, stop))

    def lightcurve(self, observer_deg: AnyObserver) -> Floats:
        """Return L_obs in erg/s at each of `time`, seen from any colatitude in degrees.

        L_obs is 4π d² times the flux at a distance d. A mapping gives any other observer of a
        campaign, as `{"colatitude": 60, "relativistic": True, "band": [2, 10], "disc": True}` does.
        These need a run with `surface_degree` > 0.

        >>> pole_on = run.lightcurve(0)
        >>> rms = pole_on.std() / pole_on.mean()
        """
        observer = Observer.from_value(observer_deg)
        if observer.needs_surface:
            return compute_surface_lightcurve(self, observer)
        angle = observer.colatitude_deg
        if "moments" not in self._source.tables:
            return np.empty(0)
        if isinstance(self._source, RunFile) and angle in DEFAULT_OBSERVERS:
            return self._source.read_stored_lightcurve(angle)
        return self._project_moments(moments.compute_luminosity, angle)

    def lightcurve_by_order(self, observer_deg: AnyObserver) -> Floats:
        """Return the components of L_obs in erg/s by azimuthal order, with shape (time, m).

        The observer is given as for `lightcurve`. A light curve from the surface record is
        truncated at m = 12, so its components sum to L_obs only approximately.

        >>> import numpy as np
        >>> np.allclose(run.lightcurve_by_order(60).sum(axis=1), run.lightcurve(60))
        True
        """
        observer = Observer.from_value(observer_deg)
        if observer.needs_surface:
            return compute_surface_lightcurve(self, observer, by_order=True)
        if "moments" not in self._source.tables:
            return np.empty((0, moments.list_moment_indices(self.parameters)[1].max() + 1))
        return self._project_moments(moments.compute_luminosity_by_order, observer.colatitude_deg)

    def _project_moments(self, project: Callable[..., Floats], colatitude_deg: float) -> Floats:
        table = self._source.tables["moments"]
        ranges = iter_blocks(table.dtype, 0, len(table))
        blocks = (table.read_column("flux", start, stop) for start, stop in ranges)
        return np.concatenate([project(self.parameters, flux, colatitude_deg) for flux in blocks])

    @cached_property
    def profile_time(self) -> Floats:
        """Times of the profiles, in s."""
        return self._read_column("profiles", "time")

    @cached_property
    def colatitude_deg(self) -> Floats:
        """Colatitudes of profiles and maps, north to south."""
        return compute_colatitudes_deg(self.parameters.n_latitudes)

    @cached_property
    def longitude_deg(self) -> Floats:
        """Longitudes of maps, evenly spaced and eastward from 0, where the observers are."""
        return np.linspace(0, 360, 2 * self.parameters.n_latitudes, endpoint=False)

    @property
    def profile_names(self) -> tuple[str, ...]:
        """The names that `profile` accepts."""
        return self._get_column_names("profiles")

    def profile(self, name: str, first: int = 0, stop: int | None = None) -> Floats:
        """Return a longitude average with shape (time, colatitude); see `quantities.PROFILES`.

        >>> flux = run.profile("flux")[-1]  # erg/s/cm²
        >>> brightest_deg = run.colatitude_deg[flux.argmax()]
        """
        rows = self._read_column("profiles", name, slice(first, stop))
        return rows.reshape(-1, self.parameters.n_latitudes)

    @cached_property
    def _snapshots(self) -> list[tuple[float, str, int]]:
        """Time, table and row of each snapshot, including those in `ends`, unique by time."""
        locations = {
            float(time): (table, row)
            for table in ("ends", "snapshots")
            for row, time in enumerate(self._read_column(table, "time"))
        }
        return [(time, *locations[time]) for time in sorted(locations)]

    @property
    def snapshot_time(self) -> Floats:
        """Times of the snapshots in s: the regular ones, and each completion or breakdown."""
        return np.array([time for time, _, _ in self._snapshots])

    def snapshot(self, i: int, only: Iterable[str] | None = None) -> Arrays:
        """Return the spectral fields at `snapshot_time[i]`; see `quantities.SNAPSHOT`.

        `only` selects fields by name, which is faster than reading all.

        >>> coefficients = run.snapshot(-1)["sqrt_sigma"]  # of √Σ, with Σ in g/cm²
        """
        _, table, row = self._snapshots[i]
        names = self._get_column_names(table) if only is None else only
        return {name: self._read_column(table, name, slice(row, row + 1))[0] for name in names}

    def maps(self, i: int) -> Arrays:
        """Return fields on (colatitude, longitude) at `snapshot_time[i]`; see `quantities.MAPS`.

        Rows are at `colatitude_deg`, and columns at `longitude_deg`. Velocities are in
        cm/s in the inertial frame.

        >>> sigma = run.maps(-1)["sigma"]  # g/cm²
        >>> len(sigma) == len(run.colatitude_deg)
        True
        """
        from spreadlayer.core.numerics.maps import compute_maps  # the only reader that needs SHTns

        return compute_maps(self.parameters, self.snapshot(i))

    def to_xarray(self, observers: Iterable[AnyObserver] = DEFAULT_OBSERVERS) -> xarray.Dataset:
        """Return the run with coordinates and units. Values are read only when they are used.

        Maps have the names of `maps` and the dimensions (time, colatitude, longitude). Profiles,
        such as `sigma_profile`, have (profile_time, colatitude). Series have sample_time; that of
        the energy is `energy_series`. `lightcurve` has (observer, sample_time), where an observer
        is its colatitude, or its label if any of them has further settings. Times are in s, angles
        in degrees, and each variable names its `units`. The dataset works after `close` too,
        and can be pickled. Reading raises `SpreadlayerError` if another run has replaced the file.

        >>> data = run.to_xarray()
        >>> sigma = data.sigma.sel(time=0.001, method="nearest")  # sigma.plot() draws it
        >>> sigma.dims, sigma.units
        (('colatitude', 'longitude'), 'g/cm2')
        >>> pole_on = data.lightcurve.sel(observer=0).values
        """
        from spreadlayer.core.storage.run_file.dataset import build_dataset  # loads xarray

        is_single = isinstance(observers, str | Mapping) or not np.iterable(observers)
        unique = dict.fromkeys(map(Observer.from_value, [observers] if is_single else observers))
        return build_dataset(self, self._absolute_path, tuple(unique))

    @property
    def has_surface(self) -> bool:
        """Whether the run has the surface record, which relativistic light curves require."""
        return self.parameters.surface_degree > 0

    def surface(self, first: int, stop: int) -> NDArray[np.complex64]:
        """Return the rows of `encode_surface`, in cgs units, for samples `first:stop`.

        >>> rows = run.surface(0, 10) if run.has_surface else None
        """
        if not self.has_surface:
            raise SpreadlayerError(
                f"{self.path} has no surface record; simulate it again with surface_degree > 0"
            )
        return self._read_column("surface", "coefficients", slice(first, stop))

    def _get_column_names(self, table_name: str) -> tuple[str, ...]:
        table = self._source.tables.get(table_name)
        names = () if table is None else table.dtype.names or ()
        return tuple(name for name in names if name != "time")

    def _read_column(self, table_name: str, name: str, rows: slice = slice(None)) -> NDArray[Any]:
        table = self._source.tables.get(table_name)
        if table is None:  # the run failed before its first sample, or has not ended yet
            return np.empty(0)
        start, stop, _ = rows.indices(len(table))
        try:
            return table.read_column(name, start, max(start, stop))
        except KeyError:
            raise SpreadlayerError(
                f"{self.path} has no column {name!r} in {table_name}; "
                f"use one of {', '.join(self._get_column_names(table_name))}"
            ) from None
