"""The settings of the timing analysis. Changing them requires no new simulation."""

import math
from typing import Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from spreadlayer.core.parameters import Parameters, quantity_field
from spreadlayer.core.quantities import DEFAULT_TOLERANCE

#: The default window count of a light curve, as in the paper.
DEFAULT_WINDOWS = 20
#: The minimum default window length in s. Shorter light curves get fewer windows.
MIN_DEFAULT_WINDOW = 0.02
#: The upper limit of `max_hz`, as a fraction of the Nyquist frequency.
NYQUIST_FRACTION = 0.8
#: The minimum cycle count per window that distinguishes a peak from the trend.
MIN_CYCLES = 4
#: The minimum sample count per window for the continuum fit.
MIN_SAMPLES = 32
#: One kiloparsec in cm (IAU 2015).
KILOPARSEC = 648_000 / math.pi * 1.495978707e16


class AnalysisSettings(BaseModel):
    """The settings of the peak search. Instances are immutable and validated."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    window: float | None = quantity_field(
        None, "s", "length of a time window; none is a twentieth of the run, at least 20 ms", gt=0
    )
    min_hz: float = quantity_field(100.0, "Hz", "lower edge of the search band", ge=0)
    max_hz: float = quantity_field(2000.0, "Hz", "upper edge of the search band", gt=0)
    steady_min_hz: float = quantity_field(20.0, "Hz", "min_hz for a steady span", ge=0)
    max_peaks: int = quantity_field(3, "", "maximum peak count per window", ge=1, le=10)
    rms_floor: float = quantity_field(1e-6, "", "minimum fractional rms of a peak", ge=1e-12, lt=1)
    steady_rms_floor: float = quantity_field(
        1e-4, "", "rms_floor for a steady span; the higher of the two applies", ge=1e-12, lt=1
    )
    distance_kpc: float = quantity_field(10.0, "kpc", "distance for the flux", ge=1e-6, le=1e7)
    star_name: str | None = Field(
        default=None, description="the star's name in captions", max_length=80
    )
    budget_tolerance: float = quantity_field(
        DEFAULT_TOLERANCE, "", "maximum budget error of a trusted run", gt=0
    )

    @model_validator(mode="after")
    def _check_band(self) -> Self:
        if self.min_hz >= self.max_hz:
            raise ValueError(f"min_hz: use less than max_hz = {self.max_hz:g}")
        return self

    @property
    def steady_rms_threshold(self) -> float:
        """The minimum fractional rms in steady.csv, and thus in all fits and decisions."""
        return max(self.steady_rms_floor, self.rms_floor)

    def choose_window(self, span: float) -> float:
        """Return the length of a window, in s, for a light curve that lasts `span` seconds."""
        if self.window is not None:
            return self.window
        window_count = math.floor(span / MIN_DEFAULT_WINDOW + 1e-6)
        return span / min(max(window_count, 1), DEFAULT_WINDOWS)

    def find_conflicts(self, parameters: Parameters) -> dict[str, str]:
        """Return key → message for each setting that is incompatible with the run."""
        return self.find_curve_conflicts(
            parameters.duration - parameters.start_time, parameters.sample_interval
        )

    def find_curve_conflicts(self, span: float, step: float) -> dict[str, str]:
        """Return key → message for a curve of length `span` and sample interval `step`, in s."""
        conflicts = {}
        limit_hz = NYQUIST_FRACTION / (2 * step)
        if self.max_hz > limit_hz * (1 + 1e-6):
            conflicts["sample_interval"] = (
                f"{step:g} s undersamples max_hz = {self.max_hz:g} Hz; use at most "
                f"{NYQUIST_FRACTION / (2 * self.max_hz):.3g} s, or lower max_hz to {limit_hz:.4g}"
            )
        if self.window is None:
            return conflicts
        min_window = max(MIN_SAMPLES * step, 2 * MIN_CYCLES / self.max_hz)
        if self.window > span * (1 + 1e-6):
            conflicts["window"] = (
                f"{self.window:g} s is longer than the light curve; use at most {span:.6g} s"
            )
        elif self.window < min_window * (1 - 1e-6):
            conflicts["window"] = (
                f"{self.window:g} s is too short for a spectrum up to max_hz = {self.max_hz:g} Hz; "
                f"use at least {min_window:.3g} s"
            )
        return conflicts
