"""The differential operators that the equations require of a grid."""

from typing import Protocol

from spreadlayer.core.physics.closure import Real


class Operators(Protocol):
    """Derivatives on the unit sphere, of fields indexed (colatitude, longitude).

    A vector has its θ and φ components in front. `numerics.sphere.Sphere` is one such grid.
    """

    @property
    def weights(self) -> Real:
        """The solid angle of one point at each colatitude. The sum over all points is 4π."""

    def build_mesh(self) -> tuple[Real, Real]:
        """Colatitude and longitude at every point."""

    def gradient(self, grid: Real, /) -> Real:
        """∇f."""

    def divergence(self, vector: Real, /) -> Real:
        """∇·v."""

    def curl(self, vector: Real, /) -> Real:
        """The radial component of ∇×v."""
