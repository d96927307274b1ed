"""The solver's grid, and passes from spectral space through a pointwise kernel and back."""

from collections.abc import Sequence
from ctypes import pointer
from typing import Any

import numpy as np

from spreadlayer.core.numerics import native
from spreadlayer.core.numerics.fourier import build_fourier_layout
from spreadlayer.core.numerics.legendre import MAX_CHANNELS, build_legendre_layout
from spreadlayer.core.numerics.native import (
    LOCAL_FIELD_COUNT,
    Channel,
    GridPass,
    KernelConstants,
    KernelVariant,
    allocate_aligned_zeros,
)
from spreadlayer.core.numerics.sphere import Real, Sphere

_NO_FIELD = -1
#: Rows of a strip between the stored fields, which avoid cache set conflicts.
_FIELD_PADDING = 9


def build_channel(
    row: Real,
    field: int,
    dphi_field: int = _NO_FIELD,
    *,
    sign: int = 0,
    other_row: Real | None = None,
    by_degree: Real | None = None,
    is_subtracted: bool = False,
) -> Channel:
    """One field of a transform, by default a scalar. core/kernels/legendre.h has the details."""
    return Channel(
        row=row, other_row=other_row, by_degree=by_degree, sign=sign, field=field,
        dphi_field=dphi_field, is_subtracted=is_subtracted,
    )  # fmt: skip


class SolverGrid:
    """The kernels' grid fields, and the geometry of the sphere, in the layout of
    core/kernels/grid.h.
    """

    def __init__(
        self, sphere: Sphere, belt: Real, threads: int, kernels: KernelVariant = native.kernels
    ):
        self.sphere, self.threads, self.kernels = sphere, threads, kernels
        real_type, width = kernels.real_type, kernels.strip_width
        native.kernels.set_thread_count(threads)
        n_lat, n_lon = len(sphere.colatitude), len(sphere.longitude)
        strip_count = -(-n_lat // width)
        # The last strip is filled with copies of the latitudes next to the equator, without area.
        northern = np.arange(strip_count * kernels.lanes).reshape(-1, kernels.lanes)
        is_copy = np.tile(northern >= n_lat // 2, 2)
        northern = northern.clip(max=n_lat // 2 - 1)
        #: The latitude of each lane of each strip, and the strip and lane of each latitude.
        self._latitudes = np.hstack([northern, n_lat - 1 - northern])
        first_indices = np.unique(self._latitudes, return_index=True)[1]
        self._strips, self._lanes = np.divmod(first_indices, width)

        colatitude = sphere.colatitude[self._latitudes]
        tables = {
            "cos_t": np.cos(colatitude),
            "sin_t": np.sin(colatitude),
            "per_sin_t": 1 / np.sin(colatitude),
            "area": sphere.weights[self._latitudes] * ~is_copy,
            "belt": belt[self._latitudes],
            "s_floor": np.ones_like(colatitude),
            "per_s_floor": np.ones_like(colatitude),
        }
        self._tables = tables = {name: table.astype(real_type) for name, table in tables.items()}
        field_size = strip_count * n_lon * width
        stored = allocate_aligned_zeros(
            native.STORED_FIELD_COUNT, field_size + _FIELD_PADDING * width, dtype=real_type
        )
        self._stored = stored[:, :field_size].reshape(-1, strip_count, n_lon, width)
        local = allocate_aligned_zeros(threads, LOCAL_FIELD_COUNT * n_lon * width, dtype=real_type)
        self.totals = np.zeros(native.N_TOTALS)
        self._latitude_totals = allocate_aligned_zeros(strip_count, native.N_TOTALS, width)
        self._layout = native.GridLayout(
            real_type,
            strip_count=strip_count, n_lon=n_lon, threads=threads,
            local=local, local_size=local.shape[1], stored=stored, stored_size=stored.shape[1],
            latitude_totals=self._latitude_totals, totals=self.totals,
            cos_p=np.cos(sphere.longitude).astype(real_type),
            sin_p=np.sin(sphere.longitude).astype(real_type), **tables,
        )  # fmt: skip
        self._legendre = build_legendre_layout(sphere, colatitude, tables, kernels)
        self._fourier = build_fourier_layout(n_lon, sphere.m_max, kernels)
        degree = np.repeat(np.arange(sphere.l_max + 3.0), 2)
        #: l(l+1), as a channel's `by_degree`.
        self.ell = degree * (degree + 1)
        self._per_ell = np.divide(1, self.ell, out=np.zeros_like(degree), where=degree > 0)

    def set_s_floor(self, floor: Real | float) -> None:
        """Set the floor of √E, for all latitudes or for each."""
        table = self._tables["s_floor"]
        table[:] = floor[self._latitudes] if isinstance(floor, np.ndarray) else floor
        np.reciprocal(table, out=self._tables["per_s_floor"])

    def get_points(self, field: int) -> Real:
        """A view of a stored field in the kernels' order, in which some points occur twice."""
        return self._stored[field - LOCAL_FIELD_COUNT]

    def read_field(self, field: int) -> Real:
        """A copy of a stored field, indexed (colatitude, longitude)."""
        return self.get_points(field)[self._strips, :, self._lanes].astype(float, copy=False)

    def read_latitude_totals(self, total: int) -> Real:
        """One of the last kernel's totals, for each latitude."""
        return self._latitude_totals[self._strips, total, self._lanes]

    def clear_fields(self) -> None:
        self._stored[:] = 0

    def build_vector_channels(
        self,
        potentials: Real,
        fields: Sequence[int],
        dphi_fields: Sequence[int] = (_NO_FIELD, _NO_FIELD),
    ) -> list[Channel]:
        """The θ and φ components of the vector whose potentials are the first two rows given."""
        return [
            build_channel(
                potentials[k], fields[k], dphi_fields[k], sign=sign, other_row=potentials[1 - k],
                by_degree=self._per_ell,
            )
            for k, sign in enumerate((1, -1))
        ]  # fmt: skip

    def build_pass(
        self,
        inputs: Sequence[Channel] = (),
        kernel: Any = None,
        model: KernelConstants | None = None,
        outputs: Sequence[Channel] = (),
        total_count: int = 0,
    ) -> GridPass:
        """Return a callable that synthesises `inputs`, runs `kernel`, and analyses `outputs`.

        It updates the first `total_count` totals, which must include all that `kernel` writes.
        """
        if max(len(inputs), len(outputs)) > MAX_CHANNELS:
            raise ValueError(f"a pass has at most {MAX_CHANNELS} inputs and as many outputs")
        grid_pass = GridPass(
            grid=pointer(self._layout), model=model and pointer(model),
            legendre=pointer(self._legendre), fourier=pointer(self._fourier),
            inputs=(Channel * len(inputs))(*inputs), input_count=len(inputs),
            outputs=(Channel * len(outputs))(*outputs), output_count=len(outputs),
            kernel=native.get_address(kernel) if kernel else 0, total_count=total_count,
        )  # fmt: skip
        grid_pass.kernels = self.kernels
        grid_pass.channels = [*inputs, *outputs]  # keeps their arrays alive
        return grid_pass
