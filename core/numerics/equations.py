"""The tendency of a state: to the grid, through core/kernels/tendencies.h, and back."""

import math
from collections.abc import Callable
from ctypes import pointer

import numpy as np

from spreadlayer.core.numerics.grid import SolverGrid, build_channel
from spreadlayer.core.numerics.native import (
    N_TOTALS,
    Channel,
    EquationsLayout,
    Field,
    KernelCall,
    KernelConstants,
    KernelProgram,
    get_pointer,
)
from spreadlayer.core.numerics.sphere import Real
from spreadlayer.core.numerics.state import N_LEDGER, StateVector

#: The stored fields that `compute_diagnostics` writes, as core/kernels/tendencies.h assigns them.
FLUX, HEATING, RATE_SQUARED = Field.STORED_W_T, Field.STORED_W_P, Field.PER_Q

_MOMENTUM = Field.W_T, Field.W_P


class EquationEvaluator:
    """Evaluates the model at `stage`, in a frame that rotates about the disc axis.

    `source` gives the accretion rate at a time, both in code units.
    """

    def __init__(self, grid: SolverGrid, model: KernelConstants, source: Callable[[float], float]):
        self.grid, self.model, self._source = grid, model, source
        self.stage = StateVector(len(grid.sphere.l))
        #: The value of each of the ledger's totals at the start of the run.
        self.initial_ledger = np.zeros(N_LEDGER)
        self._layout = EquationsLayout(
            model=pointer(model), ledger=self.stage.ledger, initial_ledger=self.initial_ledger
        )

        kernels, rows = grid.kernels, self.stage.rows
        spheroidal, toroidal, root_sigma, root_energy, tracer = rows
        common = [
            build_channel(root_sigma, Field.Q, Field.DPHI_Q),
            build_channel(root_sigma, Field.DTHETA_Q, sign=1),
            build_channel(spheroidal, Field.DIV_W, by_degree=-grid.ell),
        ]
        self._inputs = self._select_channels(
            *grid.build_vector_channels(rows, _MOMENTUM, (Field.DPHI_W_T, Field.DPHI_W_P)),
            *common,
            build_channel(toroidal, Field.CURL_W, by_degree=grid.ell),
            build_channel(root_energy, Field.S, Field.DPHI_S),
            build_channel(root_energy, Field.DTHETA_S, sign=1),
            build_channel(tracer, Field.A, Field.DPHI_A),
            build_channel(tracer, Field.DTHETA_A, sign=1),
        )
        diagnosed = self._select_channels(
            *grid.build_vector_channels(rows, _MOMENTUM),
            *common,
            build_channel(root_energy, Field.S),
            build_channel(tracer, Field.A),
        )
        self._diagnostics = grid.build_pass(
            diagnosed, kernels.compute_diagnostics, model, total_count=N_TOTALS
        )
        self._forcing = np.zeros(2)
        self._forcing_pointer = get_pointer(self._forcing)

    def compute_tendency(
        self, time: float, phase: float, slope: StateVector, with_limit: bool
    ) -> None:
        """Write ∂/∂t of `stage` to `slope`. With `with_limit`, also compute the step limit's
        totals.
        """
        self._forcing[:] = self._source(time), phase
        KernelProgram(self.build_tendency_calls(slope, with_limit, self._forcing))()

    def build_tendency_calls(
        self, slope: StateVector, with_limit: bool, forcing: Real
    ) -> list[KernelCall]:
        """`compute_tendency` as calls in a program. They read the accretion rate and the phase from
        `forcing`.
        """
        kernels = self.grid.kernels
        spheroidal, _, root_sigma, root_energy, tracer = slope.rows
        outputs = self._select_channels(
            *self.grid.build_vector_channels(slope.rows, _MOMENTUM),
            build_channel(root_sigma, Field.Q),
            build_channel(root_energy, Field.S),
            build_channel(tracer, Field.A),
            # The gradient of the shock's stress has only a spheroidal potential.
            build_channel(spheroidal, Field.DIV_W, is_subtracted=True),
        )
        kernel = kernels.compute_tendencies_and_limit if with_limit else kernels.compute_tendencies
        grid_pass = self.grid.build_pass(
            self._inputs, kernel, self.model, outputs, N_TOTALS if with_limit else N_LEDGER
        )
        return [
            (kernels.evaluate_equations, self._layout, grid_pass, forcing),
            (kernels.write_ledger_rates, self._layout, self.grid.totals, slope.ledger),
        ]

    def compute_diagnostics(self, time: float, phase: float) -> None:
        """Write a sample's totals and fields to the grid. They are valid until the next step."""
        self._forcing[:] = self._source(time), phase
        self.grid.kernels.evaluate_equations(self._layout, self._diagnostics, self._forcing_pointer)

    def set_phase(self, phase: float) -> None:
        """Set the inertial longitude of the grid's zero meridian."""
        self.model.phase_cos, self.model.phase_sin = math.cos(phase), math.sin(phase)

    def _select_channels(self, *channels: Channel) -> list[Channel]:
        """Omit the channels of an unused tracer, and of a polytrope's E."""
        unused = set() if self.model.tracer else {Field.A, Field.DTHETA_A}
        if self.model.polytrope:
            unused |= {Field.S, Field.DTHETA_S}
        return [channel for channel in channels if channel.field not in unused]
