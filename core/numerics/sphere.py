"""Spherical-harmonic transforms on the unit sphere, through SHTns (Schaeffer 2013)."""

import contextlib
import io
import math
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.parameters import MIN_LATITUDES

Real = NDArray[np.float64]
Spectral = NDArray[np.complex128]


@cache
def import_shtns() -> Any:
    """Import SHTns without the banner that it prints on standard output."""
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            import shtns
    except ImportError as error:
        raise SpreadlayerError(
            f"SHTns cannot be loaded ({error}); `spreadlayer doctor` prints the fix"
        ) from error
    return shtns


def get_build_info() -> str:
    """SHTns's version and the options that it was built with."""
    return str(import_shtns().build_info())


class Sphere:
    """A Gauss grid, indexed (colatitude, longitude), and its orthonormal harmonics with m ≥ 0.

    A vector field is v = ∇S + ∇×(T r̂), so that ∇·v = −l(l+1) S and the vorticity is l(l+1) T.
    With fewer `longitudes` than twice the latitudes, m_max defaults to a third of `longitudes`, and
    the coefficients are a prefix of those of the full grid.
    """

    def __init__(
        self,
        resolution: int,
        *,
        l_max: int | None = None,
        longitudes: int | None = None,
        m_max: int | None = None,
    ):
        shtns = import_shtns()
        n_lat = max(resolution, MIN_LATITUDES)
        n_lon = longitudes or 2 * n_lat
        self.l_max = 2 * resolution // 3 if l_max is None else l_max
        self.m_max = m_max or (min(n_lon // 3, self.l_max) if longitudes else self.l_max)
        self._sht = shtns.sht(self.l_max, self.m_max, nthreads=1)
        # sht_quick_init does not select algorithms by timing, so results are reproducible.
        self._sht.set_grid(n_lat, n_lon, shtns.sht_quick_init | shtns.SHT_PHI_CONTIGUOUS)
        self.l: NDArray[np.int32] = self._sht.l
        self.m: NDArray[np.int32] = self._sht.m
        self.colatitude: Real = np.arccos(self._sht.cos_theta)
        self.longitude: Real = np.linspace(0, 2 * np.pi, n_lon, endpoint=False)
        northern = self._sht.gauss_wts()
        #: Solid angle of one cell at each colatitude.
        self.weights: Real = np.concatenate([northern, northern[::-1]]) * (2 * np.pi / n_lon)

    def refine_grid(self, n_latitudes: int) -> Sphere:
        """The same harmonics on a grid with at least this many latitudes, a multiple of 4."""
        is_finer = n_latitudes > len(self.colatitude)
        return Sphere(n_latitudes, l_max=self.l_max) if is_finer else self

    def analyse_scalar(self, grid: Real) -> Spectral:
        return self._sht.analys(_copy_contiguous(grid))

    def synthesise_scalar(self, spectral: Spectral) -> Real:
        return self._sht.synth(_copy_contiguous(spectral, complex))

    def analyse_vector(self, v_theta: Real, v_phi: Real) -> tuple[Spectral, Spectral]:
        return self._sht.analys(_copy_contiguous(v_theta), _copy_contiguous(v_phi))

    def synthesise_vector(self, spheroidal: Spectral, toroidal: Spectral) -> tuple[Real, Real]:
        return self._sht.synth(
            _copy_contiguous(spheroidal, complex), _copy_contiguous(toroidal, complex)
        )

    def gradient(self, grid: Real) -> Real:
        """The θ and φ components of the gradient of a scalar field."""
        spectral = self.analyse_scalar(grid)
        return np.array(self.synthesise_vector(spectral, 0 * spectral))

    def divergence(self, vector: Real) -> Real:
        """The divergence of a vector field, given as its θ and φ components."""
        return self.synthesise_scalar(-self.l * (self.l + 1) * self.analyse_vector(*vector)[0])

    def curl(self, vector: Real) -> Real:
        """The radial component of the curl."""
        return self.synthesise_scalar(self.l * (self.l + 1) * self.analyse_vector(*vector)[1])

    def build_mesh(self) -> tuple[Real, Real]:
        """Colatitude and longitude at every point."""
        theta, phi = np.meshgrid(self.colatitude, self.longitude, indexing="ij")
        return theta, phi


class SpectralRotation:
    """Rotates a field about the y axis, so that the pole moves to (angle, φ = 0)."""

    def __init__(self, l_max: int, angle: float):
        self._rotation = import_shtns().rotation(l_max) if angle else None
        if self._rotation is not None:
            self._rotation.set_angles_ZYZ(0.0, angle, 0.0)

    def __call__(self, spectral: Spectral) -> Spectral:
        if self._rotation is None:
            return spectral
        return self._rotation.apply_real(np.ascontiguousarray(spectral))


def list_degrees(l_max: int) -> NDArray[np.int64]:
    """The degree of each coefficient, in SHTns's order: by m, then by l."""
    return np.concatenate([np.arange(m, l_max + 1) for m in range(l_max + 1)])


def get_l_max(spectral: Spectral) -> int:
    """The highest degree of coefficients that include all orders."""
    return (math.isqrt(8 * len(spectral) + 1) - 3) // 2


def resize_spectrum(spectral: Spectral, l_max: int) -> Spectral:
    """Truncate coefficients to `l_max`, or pad them with zeros up to it."""
    old_l_max = get_l_max(spectral)
    common_l_max = min(l_max, old_l_max)
    new_degrees = list_degrees(l_max)
    resized = np.zeros(len(new_degrees), complex)
    resized[new_degrees <= common_l_max] = spectral[list_degrees(old_l_max) <= common_l_max]
    return resized


def _copy_contiguous(array: NDArray[Any], dtype: type = float) -> NDArray[Any]:
    """A contiguous copy: SHTns may overwrite its input."""
    return np.array(array, dtype, order="C")
