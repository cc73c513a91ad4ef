"""Numbers as a summary prints them. One that is missing is blank."""

import numpy as np

#: A list or a path that is longer than this is cut short.
MOST_SHOWN = 30


def number(value: float, digits: int = 4) -> str:
    """``digits`` significant digits, so that a small coefficient never prints as 0.000."""
    if not np.isfinite(value):
        return ""
    if value == 0:
        return "0"
    if not 1e-4 <= abs(value) < 1e7:
        return f"{value:.{digits - 2}e}"
    return f"{value:.{max(digits - 1 - int(np.floor(np.log10(abs(value)))), 0)}f}"


def fixed(value: float, places: int) -> str:
    return "" if np.isnan(value) else f"{value:.{places}f}" if abs(value) < 1e6 else f"{value:.2e}"


def p_value(p: float) -> str:
    return "<0.001" if p < 0.001 else fixed(p, 3)
