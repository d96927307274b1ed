"""Formatting of counts, percentages and wall-clock durations, without heavy imports."""


def format_count(count: int, noun: str) -> str:
    """Return "1 peak" or "1,200 peaks"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def format_percent(fraction: float, digits: int = 2) -> str:
    """Round to `digits` significant digits: 0.006 gives "0.6%", and 1.13 gives "110%"."""
    return f"{float(f'{100 * fraction:.{digits}g}'):g}%"


def format_hms(seconds: float) -> str:
    """Format a duration as H:MM:SS."""
    minutes, remainder = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02d}:{remainder:02d}"


def format_seconds(seconds: float) -> str:
    """Format a duration in a suitable unit, such as `40 s`, `12 min` or `3.5 h`."""
    for unit, unit_seconds in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 1.5 * unit_seconds:
            return f"{format_approximate(seconds / unit_seconds)} {unit}"
    return f"{seconds:.0f} s"


def format_approximate(value: float) -> str:
    """Format with one decimal below 10 and none above, such as `3.5` or `1,200`."""
    return f"{value:.1f}" if value < 9.95 else f"{value:,.0f}"
