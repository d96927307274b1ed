"""The tuned constants that decide a detection, an error, a flag or a verdict.

Each comment ends with the benchmark or test that covers the value.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Thresholds:
    """The record of tuned constants. `THRESHOLDS` is its only instance."""

    # Peaks in time windows
    #: A line must raise ln L by ln(bins searched) plus this (benchmarks/peaks.py).
    log_likelihood_margin: float = 6.0
    #: Minimum frequency / FWHM of a QPO, by convention (not benchmarked).
    min_quality: float = 2.0
    #: Minimum reported FWHM, in Fourier bins (test_windowed_peaks.py).
    min_width_bins: float = 0.1
    #: Fraction of a peak's power above which an order gives it its m (test_rows.py).
    dominant_power_fraction: float = 0.6
    #: Local maxima below this fraction of a peak's power do not decide its m (test_rows.py).
    min_local_maximum_fraction: float = 0.01
    #: Maximum number of successive windows without a peak within a track (test_rows.py).
    max_track_gap_windows: int = 2
    #: Relative change of frequency that a track allows beyond bin and widths (not benchmarked).
    track_drift_fraction: float = 0.05
    #: Maximum relative change of frequency between two peaks of a track (not benchmarked).
    max_track_step_fraction: float = 0.2

    # Steady peaks
    #: Probability that noise gives a peak in one spectrum (benchmarks/steady_peaks.py).
    false_alarm_probability: float = 0.001
    #: Non-overlapping segments of the finest averaged spectrum (benchmarks/steady_peaks.py).
    min_segments: int = 4
    #: Maximum number of azimuthal orders searched, by variance (not benchmarked).
    max_orders: int = 6
    #: A peak extends up to this many widths to either side (benchmarks/steady_peaks.py).
    peak_extent_widths: int = 5
    #: A pedestal extends up to this fraction of the peak's frequency (test_steady_peaks.py).
    pedestal_extent_fraction: float = 0.4
    #: A pedestal is included if it lowers the higher minimum by this factor (test_steady_peaks.py).
    pedestal_ratio: float = 3.0
    #: Coherence above which two signals are phase-locked (test_steady_peaks.py).
    phase_lock_coherence: float = 0.5
    #: Weight of the rms of an order's weaker peaks when selecting max_peaks (test_steady.py).
    secondary_branch_weight: float = 0.5

    # Errors of steady peaks
    #: Minimum and maximum number of jackknife blocks for rms and FWHM (benchmarks/steady_peaks.py).
    jackknife_block_range: tuple[int, int] = (4, 12)
    #: Target length of a jackknife block, in coherence times (benchmarks/steady_peaks.py).
    block_coherence_times: int = 6
    #: Number of jackknife blocks for the frequency (benchmarks/steady_peaks.py).
    frequency_block_count: int = 8
    #: Phase spread in rad at the lag that gives the frequency (benchmarks/steady_peaks.py).
    dephasing_rad: float = 0.5**0.5
    #: Fraction of the span under the Tukey taper, against leakage (test_steady_peaks.py).
    taper_fraction: float = 0.2
    #: Span in s for which the drift fractions are stated (benchmarks/replicas.py).
    drift_reference_span_s: float = 0.1
    #: Drift of the frequency, relative to itself (benchmarks/replicas.py).
    frequency_drift_fraction: float = 0.012
    #: Maximum of that drift, over the peak's spread (benchmarks/replicas.py).
    max_drift_spread_fraction: float = 0.5
    #: Drift of the amplitude, over its standard deviation (benchmarks/replicas.py).
    amplitude_drift_fraction: float = 0.3
    #: Relative drift of the FWHM, over std / mean of the amplitude (test_steady_peaks.py).
    width_drift_fraction: float = 1.0

    # Artefacts
    #: Standard errors within which two frequencies match (not benchmarked).
    frequency_match_sigmas: float = 3.0
    #: Highest harmonic tested for aliasing in curves that are not simulated (not benchmarked).
    max_aliased_harmonic: int = 5
    #: Highest harmonic tested for aliasing in simulated curves (not benchmarked).
    max_simulated_aliased_harmonic: int = 32
    #: Maximum fractional rms attributed to the time steps (test_artefacts.py).
    max_step_line_rms: float = 5e-3
    #: Maximum depth to which the time steps modulate a physical line (test_artefacts.py).
    max_step_modulation: float = 0.1
    #: Bound on the rms of a step line, over that of its scaled template (test_artefacts.py).
    step_line_safety_factor: float = 3.0

    # Limiter flags
    #: A limiter whose active fraction exceeds this flags every peak (benchmarks/flags.py).
    max_limiter_fraction: float = 0.02
    #: Active fraction above which the thermal limiter flags a peak (benchmarks/flags.py).
    max_thermal_limiter_fraction: float = 0.1
    #: Spurious rms per active fraction of a limiter of the flow (test_run_conditions.py).
    flow_limiter_coupling: float = 0.1

    # Dissipation flag
    #: Below this `numerical_heating` a braked layer is laminar (benchmarks/flags.py).
    laminar_heating: float = 1e-3
    #: Maximum `resolved_dissipation` / `numerical_heating` of a braked layer (benchmarks/flags.py).
    max_dissipation_ratio: float = 0.1
    #: Area fraction of cavities above which the floors affect the flow (benchmarks/flags.py).
    max_cavity_fraction: float = 0.05

    # Fits and the comparison with observations
    #: Minimum number of rates for an exponent, to constrain the scatter (test_relation.py).
    min_fit_points: int = 3
    #: Minimum number of windows for a mean or a slope with correlated errors (test_regression.py).
    min_windows: int = 5
    #: Minimum ratio of the highest to the lowest luminosity in a fit (test_tracks.py).
    min_luminosity_ratio: float = 1.1
    #: Minimum p-value of a model that fits the observations (benchmarks/comparison_recovery.py).
    min_p_value: float = 0.01
    #: Relative error of observed frequencies that have none (not benchmarked).
    default_frequency_error: float = 0.01

    # Priors of the limit of infinite resolution. A triple is (min, max, count), even in the log.
    #: Order p of the bias. It starts below ½ so that N^−½ is covered (test_extrapolation.py).
    bias_order_prior: tuple[float, float, int] = (0.35, 4.0, 8)
    #: Widths of the bias's change from 48 to 192 latitudes: one like that of a frequency, and one
    #: like that of an rms or a quality factor (test_extrapolation.py).
    bias_width_prior: tuple[float, ...] = (0.15, 0.6)
    #: Factor by which sampling errors are understated (test_extrapolation.py).
    error_factor_prior: tuple[float, float, int] = (1.0, 2.25, 3)
    #: Relative offset of a single grid from the law, at 48 latitudes (test_extrapolation.py).
    grid_offset_prior: tuple[float, float, int] = (0.002, 0.085, 6)
    #: Relative scatter of the limits about a power law in luminosity (test_extrapolation.py).
    relation_scatter_prior: tuple[float, ...] = (0.0, 0.01, 0.02, 0.04, 0.08, 0.16)

    # Convergence
    #: Relative tolerance of a verdict, unless `converge` sets another (benchmarks/intervals.py).
    default_tolerance: float = 0.05
    #: The same for the rms and Q, whose sampling errors are larger (test_extrapolation.py).
    default_rms_tolerance: float = 0.2
    #: Minimum trusted span of a run, relative to the longest. An early failure would otherwise
    #: restrict the comparison to the laminar start, which always agrees (test_windowed.py).
    min_trusted_span_fraction: float = 0.5

    # Mode identity
    #: Accretion rates within this factor are one point of a relation (test_campaign_modes.py).
    same_rate_ratio: float = 1.02
    #: Maximum ratio of a mode's frequencies in two light curves of a run (not benchmarked).
    max_ratio_between_views: float = 1.1
    #: Maximum ratio of a mode's frequencies at successive resolutions (not benchmarked).
    max_ratio_between_resolutions: float = 1.3
    #: Maximum |d ln f / d ln mdot| of a mode (not benchmarked).
    max_rate_exponent: float = 0.5
    #: Maximum frequency ratio between rates, below a harmonic's 2 (not benchmarked).
    max_ratio_between_rates: float = 1.6
    #: Maximum frequency ratio between families of equal spin and rate (not benchmarked).
    max_ratio_between_families: float = 1.8
    #: Cost of a match with m known on one side only; a maximum step costs 1 (not benchmarked).
    unknown_order_cost: float = 0.25
    #: Cost of a match with a replica's weaker peak of one order (test_replicas.py).
    weaker_branch_cost: float = 0.25
    #: Factor by which a mode's relative rms may change at no cost (test_campaign_modes.py).
    rms_ratio_tolerance: float = 2.5
    #: Modes with m = 0 or mixed m below this frequency rank last (not benchmarked).
    max_slow_mode_hz: float = 200.0
    #: Minimum reference rms in the ranking of modes (not benchmarked).
    ranking_rms_floor: float = 1e-3
    #: Weight of an untrusted peak in the ranking of modes (not benchmarked).
    untrusted_peak_weight: float = 0.25


THRESHOLDS = Thresholds()
