"""Search for the fastest-growing mode of each order and symmetry on an axisymmetric layer.

Selected orders are scanned: on a small grid all eigenvalues are computed, and otherwise shifts
cover the range of the layer's angular velocity. The leading eigenvalues are tracked from there
through the intermediate orders. The fastest mode of each order is then refined on finer grids until
it converges.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigvals

from spreadlayer.core.physics.closure import Real
from spreadlayer.core.physics.scales import Scales
from spreadlayer.core.stability.grid import MeridianGrid, build_stretch_map
from spreadlayer.core.stability.linearisation import (
    Array,
    BandMatrix,
    LinearisedEquations,
    compute_eigenvector,
    estimate_eigenvalues_near,
)
from spreadlayer.core.stability.zonal_layer import ZonalLayer

#: Level k resolves orders up to `_FIRST_ORDER` · `_ORDER_STEP`^k.
_FIRST_ORDER, _ORDER_STEP = 13, 1.48
#: Level k has `_FIRST_SIZE` · `_SIZE_STEP`^k points for the steady layer's own structure.
_FIRST_SIZE, _SIZE_STEP = 96, 1.25
#: Maximum grid size. With the cached matrices it takes about 60 MB.
MAX_GRID_POINTS = 6000
#: Typical pattern speed relative to the star, as a fraction of the belt's slip.
_PATTERN_SPEED_FRACTION = 0.2
#: Decay length in rad of the radiated sound outside the belt.
_DECAY_ANGLE = 0.12


class GridHierarchy:
    """Linearised equations, indexed by grid level. `refinement_factor` scales all grid sizes.

    A mode of order m radiates sound from the belt's edge, because its pattern is supersonic
    relative to the gas on both sides. The meridional wavelength of that sound is many times shorter
    than the mode's azimuthal wavelength, so the grid size must grow with m.
    """

    def __init__(self, layer: ZonalLayer, refinement_factor: float = 1.0):
        self.layer, self._refinement_factor = layer, refinement_factor
        self._shape = layer.inverse_length / (layer.inverse_length @ layer.grid.spacing)
        self._wavenumber = _compute_wavenumber(layer)
        self._levels: dict[int, LinearisedEquations] = {}

    def __getitem__(self, level: int) -> LinearisedEquations:
        if level not in self._levels:
            density = self._compute_point_density(level)
            stretch = build_stretch_map(self.layer.grid.colatitude, density)
            grid = MeridianGrid(self.compute_grid_size(level), stretch)
            self._levels[level] = LinearisedEquations(self.layer.interpolate_to_grid(grid))
        return self._levels[level]

    def compute_grid_size(self, level: int) -> int:
        """Return the number of points from pole to pole."""
        return 2 * round(self._compute_point_density(level) @ self.layer.grid.spacing / 2)

    def evict_levels_below(self, level: int) -> None:
        """Free the cached equations of the levels below `level`."""
        self._levels = {k: equations for k, equations in self._levels.items() if k >= level}

    def _compute_point_density(self, level: int) -> Real:
        base_density = _FIRST_SIZE * _SIZE_STEP**level * self._shape
        sound_density = _FIRST_ORDER * _ORDER_STEP**level * self._wavenumber
        return self._refinement_factor * np.hypot(base_density, sound_density)


def _compute_grid_level(m: int) -> int:
    """Return the lowest level with one point per radian of phase of the sound of order `m`."""
    return math.ceil(math.log(max(m / _FIRST_ORDER, 1), _ORDER_STEP))


def _compute_wavenumber(layer: ZonalLayer) -> Real:
    """Return the meridional wavenumber, divided by m, of the sound that a typical mode radiates."""
    slip, theta = layer.slip, layer.grid.colatitude
    belt_slip = slip[np.abs(slip).argmax()]
    belt_colatitude = theta[np.abs(slip) >= 0.1 * abs(belt_slip)]
    distance = np.abs(theta[:, None] - belt_colatitude).min(axis=1)
    relative_speed = np.hypot(slip - _PATTERN_SPEED_FRACTION * belt_slip, 0.1 * belt_slip)
    return relative_speed / layer.sound_speed / (1 + (distance / _DECAY_ANGLE) ** 4)


#: Refinement stops when two grids agree within these relative tolerances.
GROWTH_TOLERANCE, FREQUENCY_TOLERANCE = 0.03, 0.003
#: The highest order that is searched. On the default star its wavelength is 400 m, and that of its
#: sound is less than the layer's height, so the thin-layer equations no longer describe it.
MAX_SEARCH_ORDER = 200
#: The search covers at least `MIN_SEARCH_ORDER`, and `_SEARCH_MARGIN_FACTOR` times the last
#: unstable order.
MIN_SEARCH_ORDER, _SEARCH_MARGIN_FACTOR = 42, 1.4
#: Before the search stops, these orders are tested for further instability.
_PROBE_ORDERS = (92, MAX_SEARCH_ORDER)

#: All orders up to `_MAX_FULL_SCAN_ORDER` are scanned; higher ones are spaced by the ratio
#: `_SCAN_ORDER_RATIO`.
_MAX_FULL_SCAN_ORDER, _SCAN_ORDER_RATIO = 13, math.sqrt(1.48)
#: Up to this grid size a dense eigensolver is about as fast as a scan. The limit is doubled for the
#: lowest orders, whose frequencies may lie far outside the range of the angular velocity.
_DENSE_POINTS = 136
_SCAN_SHIFTS, _ZOOM_SHIFTS, _SCAN_STEPS, _NEAR_STEPS = 24, 6, 14, 2
#: Eigenvalues per order that are tracked to the next order, and that are refined on finer grids.
_TRACKED_COUNT, _REFINED_COUNT = 3, 6
#: Maximum uncertainty of a candidate, as a fraction of the eigenvalue spacing.
_CANDIDATE_TOLERANCE = 0.01
_MAX_REFINEMENTS = 4
#: Round-off level of the Jacobian's eigenvalues, in c/R. It is about 0.002/s.
_ROUNDOFF_RATE = 1e-7

SYMMETRIES = {"symmetric": 1, "antisymmetric": -1}

#: Candidate eigenvalues for the fastest mode of one order and symmetry, in c/R.
Candidates = list[complex]


@dataclass(frozen=True)
class LinearMode:
    """A perturbation that varies as exp(growth t) cos(mφ − 2π frequency t), in the inertial frame.

    Each error is the change between the two finest grids, of which the finer has `points`.
    """

    m: int
    #: "symmetric" or "antisymmetric": the parity of δΣ about the equator.
    symmetry: str
    growth_per_s: float
    growth_err_per_s: float
    frequency_hz: float
    frequency_err_hz: float
    #: Whether the errors are within the tolerances.
    converged: bool
    points: int
    level: int

    @property
    def unstable(self) -> bool:
        """Whether the growth rate exceeds its error."""
        return self.growth_per_s > self.growth_err_per_s

    @property
    def pattern_hz(self) -> float:
        """The pattern's rotation frequency, `frequency_hz` / m; NaN for m = 0."""
        return self.frequency_hz / self.m if self.m else math.nan


class _Branch(NamedTuple):
    """An eigenvalue, and its change from one order to the next."""

    value: complex
    slope: complex

    def has_lower_growth_slope(self, leader: _Branch) -> bool:
        return leader.value.real > 0 and self.slope.real < leader.slope.real


class ModeSearch:
    """Search for the modes of one layer. `refinement_factor` scales all grid sizes."""

    def __init__(self, layer: ZonalLayer, refinement_factor: float = 1.0):
        self.layer, self._hierarchy = layer, GridHierarchy(layer, refinement_factor)
        self._scales = Scales(layer.parameters)
        self._rotation = layer.slip + self._scales.spin
        #: Approximate eigenvalue spacing of the acoustic modes across the belt.
        self._spacing = float(np.min(layer.sound_speed * layer.inverse_length.max())) / 4
        #: The highest order searched, and whether the unstable range ended below it.
        self.last_order, self.growth_ended = 0, False
        #: Orders with growing candidates, of which all those refined were spurious grid modes.
        self.unresolved_orders: set[int] = set()

    def iter_modes(self) -> Iterator[LinearMode]:
        """Yield the fastest mode of each order and symmetry, in ascending m."""
        last_unstable_m = 0
        lower_candidates: dict[str, Candidates] = {}
        for low, high in pairwise([-1, *_list_scanned_orders()]):
            if not self._is_within_grid_limit(high):
                return
            fastest_modes = []
            for symmetry in SYMMETRIES:
                by_order = self._collect_candidates(
                    symmetry, low, lower_candidates.get(symmetry, []), high
                )
                lower_candidates[symmetry] = by_order[high]
                fastest_modes += [
                    self._select_fastest_mode(m, symmetry, by_order[m]) for m in by_order
                ]
            modes = sorted(filter(None, fastest_modes), key=lambda mode: mode.m)
            last_unstable_m = max([last_unstable_m, *(mode.m for mode in modes if mode.unstable)])
            self.last_order, self.growth_ended = high, last_unstable_m <= low
            self._hierarchy.evict_levels_below(_compute_grid_level(high))
            yield from modes
            if high >= max(MIN_SEARCH_ORDER, _SEARCH_MARGIN_FACTOR * last_unstable_m):
                last_unstable_m = next(
                    (m for m in _PROBE_ORDERS if m > high and self._has_unstable_mode(m)), 0
                )
                if not last_unstable_m:
                    return

    def find_fastest_mode(self, m: int, symmetry: str) -> LinearMode | None:
        """Return the fastest mode of order `m`, or None if no candidate survives refinement."""
        return self._select_fastest_mode(m, symmetry, self._scan_order(m, symmetry))

    def compute_eigenfunction(self, mode: LinearMode) -> tuple[ZonalLayer, Array]:
        """The layer on the mode's grid, and the mode's complex amplitude in each of its fields.

        The amplitudes are in code units, and the largest δΣ/Σ is 1.
        """
        equations, sign = self._hierarchy[mode.level], SYMMETRIES[mode.symmetry]
        value = complex(mode.growth_per_s, -2 * math.pi * mode.frequency_hz) * self._scales.time
        eigenfunction = equations.unpack_fields(
            compute_eigenvector(equations.build_matrix(mode.m, sign), value), sign
        )
        peak = eigenfunction[0, np.abs(eigenfunction[0]).argmax()]
        return equations.layer, eigenfunction * equations.units / peak

    def _is_within_grid_limit(self, m: int) -> bool:
        return self._hierarchy.compute_grid_size(_compute_grid_level(m) + 1) <= MAX_GRID_POINTS

    def _has_unstable_mode(self, m: int) -> bool:
        if not self._is_within_grid_limit(m):
            return False
        modes = (self.find_fastest_mode(m, symmetry) for symmetry in SYMMETRIES)
        return any(mode is not None and mode.unstable for mode in modes)

    def _build_matrix(self, m: float, symmetry: str, level_offset: int = 0) -> BandMatrix:
        level = _compute_grid_level(round(m)) + level_offset
        return self._hierarchy[level].build_matrix(m, SYMMETRIES[symmetry])

    def _select_rightmost_values(self, values: Candidates, count: int) -> Candidates:
        """Return the `count` values of largest real part that are a quarter spacing apart."""
        selected: Candidates = []
        for value in sorted(values, key=lambda value: -value.real):
            if len(selected) < count and all(abs(value - x) > self._spacing / 4 for x in selected):
                selected.append(value)
        return selected

    def _scan_order(self, m: int, symmetry: str) -> Candidates:
        """Return the candidate eigenvalues of order `m`, from a dense solve or a scan of shifts."""
        matrix = self._build_matrix(m, symmetry)
        points = self._hierarchy.compute_grid_size(_compute_grid_level(m))
        if points <= _DENSE_POINTS * (2 if m <= _MAX_FULL_SCAN_ORDER else 1):
            return eigvals(matrix.to_dense(), overwrite_a=True, check_finite=False).tolist()
        margin = 2 * self._spacing
        rate_range = m * self._rotation.min() - margin, m * self._rotation.max() + margin
        rates, step = np.linspace(*rate_range, _SCAN_SHIFTS, retstep=True)
        candidates = self._scan_shifts(matrix, rates)
        if candidates and step > 4 * self._spacing:
            best_rate = -max(candidates, key=lambda value: value.real).imag
            offsets = np.linspace(-0.8, 0.8, _ZOOM_SHIFTS) * step
            candidates += self._scan_shifts(matrix, best_rate + offsets)
        return candidates + self._find_candidates_near(
            matrix, -1j * m * self._scales.spin, _SCAN_STEPS
        )

    def _scan_shifts(self, matrix: BandMatrix, rates: Array) -> Candidates:
        shifts = self._spacing / 2 - 1j * rates
        return [
            value
            for shift in shifts
            for value in self._find_candidates_near(matrix, shift, _SCAN_STEPS)
        ]

    def _find_candidates_near(
        self, matrix: BandMatrix, shift: complex, step_count: int
    ) -> Candidates:
        """Return the eigenvalues near `shift` with an error within `_CANDIDATE_TOLERANCE`."""
        estimates = estimate_eigenvalues_near(matrix, shift + _ROUNDOFF_RATE, step_count)
        tolerance = _CANDIDATE_TOLERANCE * self._spacing
        return [value for value, uncertainty in estimates if uncertainty < tolerance]

    def _collect_candidates(
        self, symmetry: str, low: int, lower_candidates: Candidates, high: int
    ) -> dict[int, Candidates]:
        """Return the candidates of each order in (low, high], given those of order `low`."""
        by_order: dict[int, Candidates] = {m: [] for m in range(low + 1, high)}
        by_order[high] = self._scan_order(high, symmetry)
        if high > low + 1:
            self._track_branches(symmetry, lower_candidates, range(low, high), by_order)
            self._track_branches(symmetry, by_order[high], range(high, low, -1), by_order)
        return by_order

    def _track_branches(
        self, symmetry: str, seeds: Candidates, orders: range, by_order: dict[int, Candidates]
    ) -> None:
        """Track the leading `seeds` of orders[0] through the other `orders`.

        A branch is dropped if it is not found, duplicates a candidate, or has a lower growth slope
        than an unstable leading branch.
        """
        branches = []
        for start in self._select_rightmost_values(seeds, _TRACKED_COUNT):
            # The equations are polynomials in m, so a small step in it gives the first slope.
            order_step = 0.2 * orders.step
            guess = complex(start.real, start.imag * (1 + order_step / orders[0]))
            if next_value := self._find_nearest_eigenvalue(
                self._build_matrix(orders[0] + order_step, symmetry), guess
            ):
                branches.append(_Branch(start, (next_value - start) / abs(order_step)))
        for m in orders[1:]:
            if not branches:
                return
            matrix, candidates, advanced = self._build_matrix(m, symmetry), by_order[m], []
            for previous in branches:
                if value := self._add_nearest_candidate(
                    matrix, previous.value + previous.slope, candidates
                ):
                    advanced.append(_Branch(value, value - previous.value))
            advanced.sort(key=lambda branch: -branch.value.real)
            branches = advanced[:1] + [
                b for b in advanced[1:] if not b.has_lower_growth_slope(advanced[0])
            ]
            if len(branches) == 1 < len(advanced):
                # Branches are evenly spaced and become fastest in sequence; extrapolate the next.
                leader, overtaken = advanced[:2]
                guess = complex(overtaken.value.real, 2 * leader.value.imag - overtaken.value.imag)
                if value := self._add_nearest_candidate(matrix, guess, candidates):
                    branches.append(_Branch(value, leader.slope))

    def _add_nearest_candidate(
        self, matrix: BandMatrix, guess: complex, candidates: Candidates
    ) -> complex | None:
        """Append and return the eigenvalue nearest to `guess`; None if absent or a duplicate."""
        value = self._find_nearest_eigenvalue(matrix, guess)
        tolerance = 2 * _CANDIDATE_TOLERANCE * self._spacing
        if value is None or any(abs(value - other) < tolerance for other in candidates):
            return None
        candidates.append(value)
        return value

    def _find_nearest_eigenvalue(self, matrix: BandMatrix, guess: complex) -> complex | None:
        candidates = self._find_candidates_near(matrix, guess, _NEAR_STEPS)
        candidates = candidates or self._find_candidates_near(matrix, guess, _SCAN_STEPS)
        return min(candidates, key=lambda value: abs(value - guess), default=None)

    def _select_fastest_mode(
        self, m: int, symmetry: str, candidates: Candidates
    ) -> LinearMode | None:
        """Refine candidates by descending growth rate, until none can exceed the fastest mode."""
        best = None
        for value in self._select_rightmost_values(candidates, _REFINED_COUNT):
            if best and value.real <= best.growth_per_s * self._scales.time:
                break
            mode = self._refine_mode(m, symmetry, value)
            if mode and (best is None or mode.growth_per_s > best.growth_per_s):
                best = mode
        if best is None and any(value.real > _ROUNDOFF_RATE for value in candidates):
            self.unresolved_orders.add(m)
        return best

    def _refine_mode(self, m: int, symmetry: str, value: complex) -> LinearMode | None:
        """Refine `value` on finer grids. Return None if it is a spurious mode of one grid."""
        mode, time_unit = None, self._scales.time
        for level_offset in range(1, _MAX_REFINEMENTS + 1):
            level = _compute_grid_level(m) + level_offset
            if self._hierarchy.compute_grid_size(level) > MAX_GRID_POINTS:
                break
            matrix = self._build_matrix(m, symmetry, level_offset)
            estimates = estimate_eigenvalues_near(matrix, value + _ROUNDOFF_RATE, _NEAR_STEPS)
            refined, uncertainty = min(
                estimates, key=lambda e: abs(e.value - value) + e.uncertainty
            )
            if abs(refined - value) + uncertainty > self._spacing:
                return None
            growth_err = max(abs((refined - value).real), uncertainty, _ROUNDOFF_RATE)
            rate_err = max(abs((refined - value).imag), uncertainty, _ROUNDOFF_RATE)
            converged = growth_err <= max(GROWTH_TOLERANCE * abs(refined.real), _ROUNDOFF_RATE)
            converged &= not m or rate_err <= FREQUENCY_TOLERANCE * abs(refined)
            frequency = -refined.imag if m else abs(refined.imag)
            mode = LinearMode(
                m=m,
                symmetry=symmetry,
                growth_per_s=refined.real / time_unit,
                growth_err_per_s=growth_err / time_unit,
                frequency_hz=frequency / (2 * math.pi * time_unit),
                frequency_err_hz=rate_err / (2 * math.pi * time_unit),
                converged=converged,
                points=self._hierarchy.compute_grid_size(level),
                level=level,
            )
            value = refined
            if converged:
                break
        return mode


def _list_scanned_orders() -> list[int]:
    step_count = math.ceil(math.log(MAX_SEARCH_ORDER / _MAX_FULL_SCAN_ORDER, _SCAN_ORDER_RATIO))
    spaced = (int(_MAX_FULL_SCAN_ORDER * _SCAN_ORDER_RATIO**k) for k in range(1, step_count))
    return [
        *range(_MAX_FULL_SCAN_ORDER + 1),
        *(m for m in spaced if m < MAX_SEARCH_ORDER),
        MAX_SEARCH_ORDER,
    ]
