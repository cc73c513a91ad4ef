"""Numbers as a summary prints them. One that is missing is blank."""

from collections.abc import Iterable

import numpy as np

#: A list or a path that is longer than this is cut short.
MOST_SHOWN = 30
#: Outside this range a number would be too wide for its column, and is given an exponent.
SMALLEST_PLAIN = 1e-4
LARGEST_PLAIN = 1e7
#: The same for a number that always has its decimal places.
LARGEST_FIXED = 1e6
#: The least p-value that three decimal places can show.
SMALLEST_P = 0.001


def number(value: float, digits: int = 4) -> str:
    """A number to ``digits`` significant digits, so that a small coefficient never prints as 0.000."""
    if not np.isfinite(value):
        return ""
    if value == 0:
        return "0"
    size = abs(value)
    if not SMALLEST_PLAIN <= size < LARGEST_PLAIN:
        return f"{value:.{digits - 2}e}"
    exponent = int(np.floor(np.log10(size)))
    places = max(digits - 1 - exponent, 0)
    return f"{value:.{places}f}"


def numbers(values: Iterable[float]) -> list[str]:
    """A column of them."""
    return [number(value) for value in values]


def fixed(value: float, places: int) -> str:
    """A number to that many decimal places."""
    if np.isnan(value):
        return ""
    if abs(value) < LARGEST_FIXED:
        return f"{value:.{places}f}"
    return f"{value:.2e}"


def p_value(p: float) -> str:
    """A p-value to three places."""
    if p < SMALLEST_P:
        return f"<{SMALLEST_P}"
    return fixed(p, 3)
