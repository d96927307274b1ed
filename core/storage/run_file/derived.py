"""Quantities derived from the stored series and snapshots of a run."""

from collections.abc import Iterable, Iterator

from spreadlayer.core.constants import C
from spreadlayer.core.parameters.power import compute_accretion_power, compute_star_luminosity
from spreadlayer.core.physics.scales import Scales
from spreadlayer.core.storage.header import Floats, RunData
from spreadlayer.core.storage.migrations import compute_snapshot_thickness


def compute_mean_radiated_fraction(run: RunData, span: slice) -> float:
    """Return the radiated energy divided by the input energy, for the samples in `span`.

    It is 1 for a steady layer under the complete equations. The sink of the paper's equations adds
    or removes energy, and an unsteady layer stores or releases it.
    """
    return float(run.series("luminosity")[span].mean() / compute_input_power(run)[span].mean())


def compute_input_power(run: RunData) -> Floats:
    """Return the accretion power plus the star's luminosity in erg/s, at each of `run.time`."""
    accretion_power = compute_accretion_power(run.parameters, 1.0) * run.series("mdot")
    return accretion_power + compute_star_luminosity(run.parameters)


def compute_stored_energy(run: RunData) -> Floats:
    """Return E − Ω* J_z − e_d M in erg, at each of `run.time`.

    This is the layer's energy in the star's frame, relative to the specific energy e_d of accreted
    matter. Neither the star's torque nor `keep_background` changes it, so its rate is the input
    power minus the luminosity. The sink of the paper's equations also removes it on t_depl.
    """
    scales = Scales(run.parameters)
    return (
        run.series("energy")
        - scales.spin / scales.time * run.series("angular_momentum")[:, 2]
        - 3 * scales.pressure * C**2 * run.series("mass")
    )


def compute_heat(run: RunData) -> Floats:
    """Return the thermal plus potential energy in erg, at each of `run.time`."""
    kinetic = run.series("kinetic_energy_theta") + run.series("kinetic_energy_phi")
    return run.series("energy") - kinetic


def compute_thickness_series(run: RunData) -> tuple[Floats, Floats]:
    """Return times in s and the maximum of H/R at each: at samples, or for old runs snapshots."""
    if "thickness" in run.series_names or not len(run.time):
        return run.time, run.series("thickness")
    return run.snapshot_time, compute_snapshot_thickness(run)


def iter_flux_maps(run: RunData, snapshot_indices: Iterable[int]) -> Iterator[Floats]:
    """Yield `run.maps(index)["flux"]` for each index, without computing the other fields."""
    from spreadlayer.core.numerics.sphere import Sphere  # loads SHTns

    sphere = Sphere(run.parameters.resolution)
    for index in snapshot_indices:
        yield sphere.synthesise_scalar(run.snapshot(index, ["sqrt_flux"])["sqrt_flux"]) ** 2
