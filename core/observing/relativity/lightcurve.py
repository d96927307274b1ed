"""A light curve from the surface record: project on the image, sum each ring, delay and add."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spreadlayer.core import constants
from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.observing import surface
from spreadlayer.core.observing.observer import Observer
from spreadlayer.core.observing.relativity.delays import sum_delayed_signals
from spreadlayer.core.observing.relativity.image import (
    EnergyBand,
    OccultingDisc,
    StarGeometry,
    StarImage,
)
from spreadlayer.core.observing.relativity.orders import OrderIntegrator
from spreadlayer.core.observing.relativity.projection import RingProjection
from spreadlayer.core.parameters import Parameters
from spreadlayer.core.physics.closure import Real

SurfaceReader = Callable[[int, int], NDArray[np.complex64]]
#: Maps rows of the record to each ring's luminosity in erg/s before its delay, as (…, ring, row).
type _RingIntegral = Callable[[NDArray[Any]], Real]

#: The highest azimuthal number that is separated. The cost is proportional to it.
MAX_ORDER = 12

#: Samples per read of the record, and per evaluation. The second bounds the memory.
_READ_SAMPLES, _BLOCK_SAMPLES = 256, 64
#: Rings per evaluation, so that their fields fit the L2 cache.
_BLOCK_RINGS = 2

#: Rings and azimuths beyond those that integrate a product of two stored fields.
_EXTRA_RINGS = 16
_EXTRA_AZIMUTHS = 24
#: Factor on the numbers of rings and azimuths for light curves by order, sufficient to integrate
#: one stored field. A quadrature error changes an order's amplitude, but does not leak into other
#: orders.
_COARSE_QUADRATURE_FACTOR = 0.5


def compute_lightcurve(
    parameters: Parameters,
    observer: Observer,
    read_rows: SurfaceReader,
    sample_count: int,
    *,
    light_speed: float = constants.C,
    refinement: int = 1,
) -> Real:
    """Return the luminosity in erg/s at each sample. `read_rows(start, stop)` reads the record.

    `light_speed` and `refinement`, a factor on the numbers of rings and azimuths, serve to check
    the Newtonian limit and the quadrature.

    >>> rows = np.zeros((4, 3, 1), np.complex64)
    >>> rows[:, 0] = math.sqrt(4 * math.pi) * 1e24  # a uniform flux in erg/s/cm², at rest
    >>> curve = compute_lightcurve(Parameters(radius=10), Observer(45), lambda a, b: rows[a:b], 4)
    >>> print(f"{curve[0]:.4g}")  # 4πR²Q⁻
    1.257e+37
    """
    if sample_count == 0:
        return np.empty(0)
    degree = surface.get_record_degree(read_rows(0, 1))
    image, azimuth_count = _build_image(parameters, observer, degree, refinement, light_speed)
    compute_rings = _build_ring_integral(image, observer, degree, azimuth_count)
    if _is_linear(observer):
        return _compute_linear_orders(compute_rings, degree, read_rows, sample_count).sum(axis=1)
    delays = image.delay / parameters.sample_interval
    return _sum_delayed_rings(compute_rings, delays, read_rows, sample_count)


def compute_lightcurve_by_order(
    parameters: Parameters, observer: Observer, read_rows: SurfaceReader, sample_count: int
) -> Real:
    """Return the parts of the luminosity in erg/s by azimuthal number, with shape (sample, m).

    If the layer is rotated by φ about the spin axis, with the observer and disc fixed, its
    luminosity is a Fourier series in φ. The parts are the terms of that series at φ = 0. Boosting
    and bands are nonlinear in the fields, so quadrature gives the series, for m ≤ `MAX_ORDER`.

    >>> rows = np.zeros((4, 3, 3), np.complex64)
    >>> rows[:, 0, 0] = math.sqrt(4 * math.pi) * 1e24  # a uniform flux in erg/s/cm², at rest
    >>> observer = Observer(45, True)
    >>> parts = compute_lightcurve_by_order(Parameters(), observer, lambda a, b: rows[a:b], 4)
    >>> abs(parts[0] / parts[0].sum()).round(6).tolist()
    [1.0, 0.0]
    """
    if sample_count == 0:
        return np.empty((0, min(parameters.surface_degree, parameters.l_max, MAX_ORDER) + 1))
    degree = surface.get_record_degree(read_rows(0, 1))
    max_order = min(degree, MAX_ORDER)
    if _is_linear(observer):
        image, azimuth_count = _build_image(parameters, observer, degree, 1)
        compute_rings = _build_ring_integral(image, observer, degree, azimuth_count)
        orders = _compute_linear_orders(compute_rings, degree, read_rows, sample_count)
        return orders[:, : max_order + 1]
    image, azimuth_count = _build_image(parameters, observer, degree, _COARSE_QUADRATURE_FACTOR)
    colatitude = math.radians(observer.colatitude_deg)
    integrator = OrderIntegrator(image, colatitude, degree, max_order, azimuth_count)
    delays = image.delay / parameters.sample_interval
    return _sum_delayed_rings(integrator.compute_rings, delays, read_rows, sample_count).T


def _is_linear(observer: Observer) -> bool:
    """Whether the luminosity is a fixed weighted sum of the flux's coefficients."""
    return not observer.relativistic and observer.band_kev is None


def _build_image(
    parameters: Parameters,
    observer: Observer,
    degree: int,
    quadrature_factor: float,
    light_speed: float = constants.C,
) -> tuple[StarImage, int]:
    """Return the observer's image, and the number of azimuths on each of its rings."""
    star = StarGeometry(
        parameters.mass * constants.M_SUN,
        parameters.radius * constants.KM,
        light_speed if observer.relativistic else math.inf,
    )
    full_ring_count = math.ceil(degree * star.limb_angle / 2) + _EXTRA_RINGS
    ring_count = math.ceil(quadrature_factor * full_ring_count)
    disc = None
    if observer.disc:
        disc = OccultingDisc.from_angles(parameters.inclination, observer.colatitude_deg)
    band = EnergyBand(*observer.band_kev) if observer.band_kev else None
    azimuth_count = math.ceil(quadrature_factor * (2 * degree + _EXTRA_AZIMUTHS))
    return StarImage(star, ring_count, band, disc), azimuth_count


def _build_ring_integral(
    image: StarImage, observer: Observer, degree: int, azimuth_count: int
) -> _RingIntegral:
    colatitude = math.radians(observer.colatitude_deg)
    projection = RingProjection(degree, colatitude, image.psi, azimuth_count)
    starts = range(0, len(image.psi), _BLOCK_RINGS)
    blocks = [slice(start, start + _BLOCK_RINGS) for start in starts]

    def integrate_rings(orders: Real, rings: slice) -> Real:
        return image.compute_ring_luminosity(projection.sum_orders(orders[:, :, rings]), rings)

    def compute_rings(rows: NDArray[Any]) -> Real:
        orders = projection.compute_orders(rows)
        try:
            return np.concatenate([integrate_rings(orders, rings) for rings in blocks])
        except SpreadlayerError:
            return integrate_rings(orders, slice(None))  # raises with the maximum of all rings

    return compute_rings


def _sum_delayed_rings(
    compute_rings: _RingIntegral, delays: Real, read_rows: SurfaceReader, sample_count: int
) -> Real:
    def read_signals(start: int, stop: int) -> Real:
        rows = read_rows(start, stop)
        blocks = np.split(rows, range(_BLOCK_SAMPLES, len(rows), _BLOCK_SAMPLES))
        return np.concatenate(list(map(compute_rings, blocks)), axis=-1)

    return sum_delayed_signals(read_signals, sample_count, delays, _READ_SAMPLES)


def _compute_linear_orders(
    compute_rings: _RingIntegral, degree: int, read_rows: SurfaceReader, sample_count: int
) -> Real:
    """Return the luminosity as (sample, m), from the response to each flux coefficient."""
    orders = np.repeat(np.arange(degree + 1), np.arange(degree + 1, 0, -1))
    response = np.zeros((len(orders), degree + 1))
    for indices in np.array_split(np.arange(len(orders)), 1 + len(orders) // _BLOCK_SAMPLES):
        unit_rows = np.zeros((len(indices), len(surface.FIELDS), len(orders)))
        unit_rows[np.arange(len(indices)), 0, indices] = 1
        response[indices, orders[indices]] = compute_rings(unit_rows).sum(axis=0)
    # The view is symmetric about the observer's meridian, so the imaginary parts contribute 0.
    starts = range(0, sample_count, _READ_SAMPLES)
    blocks = (read_rows(j, min(j + _READ_SAMPLES, sample_count)) for j in starts)
    return np.concatenate([rows[:, 0].real @ response for rows in blocks])
