"""Physical constants in cgs units (CODATA 2022, IAU 2015).

They are literals so that a simulation need not import astropy, and so that updating
astropy cannot change a resumed run. A test compares them with astropy's.
"""

G = 6.6743e-8
C = 2.99792458e10
K_B = 1.380649e-16
M_PROTON = 1.67262192595e-24
SIGMA_SB = 5.6703744191844314e-5
M_SUN = 1.988409870698051e33
YEAR = 3.15576e7
KM = 1e5

#: Mean mass per particle of ionised solar-composition plasma.
M_PARTICLE = 0.6 * M_PROTON


def compute_star_flux(background_cs2: float) -> float:
    """Q_NS = (4σ_SB/3) (5 m c₀²/4k)⁴ in erg/(s cm²).

    Both the solver and `Parameters` use it, and the solver digest covers this module.
    """
    temperature = 5 * M_PARTICLE * background_cs2 * C**2 / (4 * K_B)
    return 4 * SIGMA_SB / 3 * temperature**4
