"""The quantities that the solver reports, with their units. The run file stores these."""

from typing import NamedTuple


class Metadata(NamedTuple):
    """The unit, in astropy syntax, and the description of a stored quantity."""

    unit: str
    description: str


#: The conserved quantities. Each has the series NAME, NAME_expected and NAME_error.
BUDGETS = ("mass", "angular_momentum", "energy")
#: The maximum relative error of each budget, and of the power balance, in a trusted run.
DEFAULT_TOLERANCE = 0.02
#: The maximum `resolved_dissipation` without friction, drag or sink, where losses accumulate.
MAX_UNBRAKED_DISSIPATION = 1e-5
#: The maximum mean of the series `thickness`, H/R, for which the thin-layer model is valid.
MAX_THICKNESS = 0.1

#: One value per sample, from `Solver.sample`. Counters are cumulative.
SERIES = {
    "mdot": Metadata("solMass/yr", "accretion rate, including the turn-on"),
    "mass": Metadata("g", "mass of the layer"),
    "mass_expected": Metadata("g", "initial mass plus integrated source and sink"),
    "mass_error": Metadata("", "|mass − expected| / mass"),
    "angular_momentum": Metadata("g cm2/s", "x, y and z components"),
    "angular_momentum_expected": Metadata("g cm2/s", "initial value plus integrated torques"),
    "angular_momentum_error": Metadata("", "|J − expected| / max(|J|, R √(2 mass energy)/10)"),
    "energy": Metadata("erg", "kinetic plus thermal plus potential energy"),
    "energy_expected": Metadata("erg", "initial energy plus integrated gains and losses"),
    "energy_error": Metadata("", "|energy − expected| / energy"),
    "kinetic_energy_theta": Metadata("erg", "kinetic energy of the north–south motion"),
    "kinetic_energy_phi": Metadata("erg", "kinetic energy of the east–west motion"),
    "luminosity": Metadata("erg/s", "total radiated power"),
    "thickness": Metadata("", "maximum of H/R = 5Π/gΣR outside the cavities"),
    "sigma_min": Metadata("g/cm2", "minimum surface density on the grid"),
    "sigma_max": Metadata("g/cm2", "maximum surface density on the grid"),
    "spectral_tail": Metadata("", "power fraction in the top 10% of degrees, worst field"),
    "numerical_heating": Metadata("", "numerical fraction of all heating; negative for cooling"),
    "resolved_dissipation": Metadata(
        "", "mean fractional loss of large-scale kinetic energy per turnover"
    ),
    "dissipation_boost": Metadata("", "adaptive factor on the dissipation rate"),
    "filter_torque": Metadata("", "J restored by the filter's spin correction, relative to |J|"),
    "unbound_fraction": Metadata("", "area fraction where gravity is at its lower bound"),
    "thermal_limiter": Metadata("", "fraction of Q⁻ altered because cooling is faster than dt"),
    "support_limiter": Metadata("", "fraction of Q⁻ suppressed to keep a cold belt resolved"),
    "heating_limiter": Metadata("", "fraction of heating and cooling cut by the rate limit"),
    "shock_limiter": Metadata("", "area fraction where the shock viscosity is capped"),
    "drag_limiter": Metadata("", "fraction of the drag's power cut by the rate limit"),
    "tracer_limiter": Metadata("", "area fraction with an out-of-range or rate-limited tracer"),
    "cavity_fraction": Metadata("", "area fraction where Σ or E is below its floor"),
    "floor_mass": Metadata("", "cumulative mass added by the floor / mass"),
    "floor_energy": Metadata("", "cumulative heat added by the floor / energy"),
    "viscosity_limiter": Metadata("", "fraction of all steps with a capped viscosity"),
    "viscous_fallback": Metadata("", "1 once the under-resolved grid needs a broadband viscosity"),
    "steps": Metadata("", "time steps taken"),
    "retries": Metadata("", "failed steps that were retried with a smaller dt"),
}

#: The members of `SERIES` that measure the activity of a limiter.
LIMITERS = (
    "unbound_fraction",
    "thermal_limiter",
    "support_limiter",
    "heating_limiter",
    "shock_limiter",
    "drag_limiter",
    "tracer_limiter",
    "cavity_fraction",
    "floor_mass",
    "floor_energy",
    "viscosity_limiter",
    "viscous_fallback",
)

#: Longitude averages against colatitude, from `Solver.compute_profiles`.
PROFILES = {
    "sigma": Metadata("g/cm2", "surface density"),
    "pressure": Metadata("erg/cm2", "vertically integrated pressure Π"),
    "beta": Metadata("", "gas fraction of the pressure"),
    "tracer": Metadata("", "fraction of accreted matter"),
    "v_theta": Metadata("cm/s", "southward velocity"),
    "v_phi": Metadata("cm/s", "eastward velocity"),
    "v_theta_v_phi": Metadata("cm2/s2", "product of the velocity components"),
    "momentum_theta": Metadata("g/(cm s)", "Σ v_θ"),
    "momentum_phi": Metadata("g/(cm s)", "Σ v_φ"),
    "momentum_flux": Metadata("erg/cm2", "Σ v_θ v_φ"),
    "flux": Metadata("erg/(s cm2)", "radiated flux Q⁻"),
    "flux_rms": Metadata("erg/(s cm2)", "standard deviation of Q⁻ in longitude"),
    "heating": Metadata("erg/(s cm2)", "heat from friction, viscosity and mixing"),
    "heating_rms": Metadata("erg/(s cm2)", "standard deviation of the heating in longitude"),
}

#: Spherical-harmonic coefficients about the star's axis, from `Solver.compute_snapshot`.
SNAPSHOT = {
    "sqrt_sigma": Metadata("g(1/2)/cm", "√Σ"),
    "sqrt_energy": Metadata("erg(1/2)/cm", "√E, or √(E + Π) under the complete equations"),
    "spheroidal": Metadata("erg(1/2)/cm", "spheroidal potential of √Σ v on the unit sphere"),
    "toroidal": Metadata("erg(1/2)/cm", "toroidal potential of √Σ v on the unit sphere"),
    "tracer": PROFILES["tracer"],
    "sqrt_flux": Metadata("erg(1/2)/(s(1/2) cm)", "√Q⁻"),
}

#: Fields on the (colatitude, longitude) grid, from `maps.compute_maps` for a snapshot.
MAPS = {
    "sigma": PROFILES["sigma"],
    "energy": Metadata("erg/cm2", "thermal energy E"),
    "pressure": PROFILES["pressure"],
    "beta": PROFILES["beta"],
    "flux": PROFILES["flux"],
    "tracer": PROFILES["tracer"],
    "v_theta": PROFILES["v_theta"],
    "v_phi": PROFILES["v_phi"],
    "vorticity": Metadata("1/s", "radial vorticity"),
    "divergence": Metadata("1/s", "divergence of the velocity"),
}
