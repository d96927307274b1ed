"""The integral over the image, split by azimuthal order about the spin axis.

A node of the image lies at the colatitude θ and the longitude ϕ. If the layer is rotated by φ, the
node sees the gas at the longitude y = ϕ + φ. The integrand h is evaluated for the gas at n evenly
spaced y, and the order m of the node is (2/n) Σ h(y) cos m(y − ϕ), or half of that for m = 0.
Nodes that mirror each other in the observer's meridian share θ, and so their fields.
"""

import numpy as np
from numpy.typing import NDArray

from spreadlayer.core.observing.relativity.image import StarImage
from spreadlayer.core.observing.relativity.projection import RingProjection
from spreadlayer.core.physics.closure import Real


class OrderIntegrator:
    """Integrates each ring of `image` in single precision, which is that of the record."""

    def __init__(
        self, image: StarImage, colatitude: float, degree: int, max_order: int, azimuth_count: int
    ):
        """`colatitude` is the observer's in rad, and `azimuth_count` the nodes on a whole ring."""
        chi, weights = image.compute_half_ring_nodes((azimuth_count + 1) // 2)
        sine, cosine = np.sin(colatitude), np.cos(colatitude)
        axis = np.array([sine, 0, cosine])[:, None, None]
        radial = np.array([cosine * np.cos(chi), np.sin(chi), -sine * np.cos(chi)])
        psi = image.psi[:, None]
        x, y, z = np.cos(psi) * axis + np.sin(psi) * radial
        outward = np.cos(psi) * radial - np.sin(psi) * axis
        theta, phi = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
        horizontal = outward[0] * np.cos(phi) + outward[1] * np.sin(phi)
        southward = horizontal * np.cos(theta) - outward[2] * np.sin(theta)
        eastward = outward[1] * np.cos(phi) - outward[0] * np.sin(phi)

        count = 2 * max_order + 1
        longitudes, orders = 2 * np.pi * np.arange(count) / count, np.arange(max_order + 1)
        # The axes are ring, order, mirror image, longitude and node.
        offsets = longitudes[:, None] - np.stack([phi, -phi], axis=1)[:, None, :, None]
        factors = np.where(orders > 0, 2, 1)[:, None, None, None] / count
        terms = factors * np.cos(orders[:, None, None, None] * offsets)
        terms *= weights[:, None, None, None]
        self._terms = terms.reshape(len(psi), len(orders), -1).astype(np.float32)
        self._ring_areas = image.ring_areas
        self._southward = southward[..., None].astype(np.float32)
        self._eastward = eastward[..., None].astype(np.float32)
        self._projection = RingProjection(degree, 0, theta.ravel(), count, np.float32, max_order)
        self._image = image

    def compute_rings(self, rows: NDArray[np.complex64]) -> Real:
        """Return the luminosity in erg/s before its delay, as (order, ring, row)."""
        orders = self._projection.compute_orders(rows)
        sums = []
        for ring, nodes in enumerate(np.split(orders, len(self._terms), axis=2)):
            flux, v_theta, v_phi = (x.swapaxes(0, 1) for x in self._projection.sum_orders(nodes))
            along, across = v_theta * self._southward[ring], v_phi * self._eastward[ring]
            outward = np.empty((2, *along.shape), along.dtype)
            np.add(along, across, out=outward[0])
            np.subtract(along, across, out=outward[1])
            observed = self._image.compute_observed_flux(flux, outward, v_theta**2 + v_phi**2, ring)
            sums.append(self._terms[ring] @ observed.reshape(-1, len(rows)))
        return np.asarray(np.stack(sums, axis=1) * self._ring_areas)
