"""Spotting numbers that arrived as text, and levels that are probably typing slips."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable

from ..exceptions import MEVSError

NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
BLANK = re.compile(r"|[.?*\-\u2013\u2014]+|n/?a|n\.[ad]\.?|nd|nan|null|none|missing|#.+", re.IGNORECASE)
THOUSANDS = re.compile(r"[-+]?\d{1,3}([,' \u00a0\u202f\u2019]\d{3})+(\.\d+)?")
DECIMAL_COMMA = re.compile(r"[-+]?(\d{1,3}([. \u00a0\u202f]\d{3})+|\d*),\d+([eE][-+]?\d+)?")
CENSORED = re.compile(r"[<>\u2264\u2265]=?\s*-?[\d.,]+")
DECORATED = re.compile(r"\W{0,3}\d[\d.,' ]*\s*[^\d]{0,6}")
DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}([ T].*)?")
#: Text with more distinct values than this is not taken for codes such as "1", "2", "3+".
MAX_CODES = 10


def _cause(odd: list[str]) -> tuple[str, str]:
    """A sample of the values that are not plain numbers, with the likely cause and its fix."""
    commas = [value for value in odd if DECIMAL_COMMA.fullmatch(value) and not THOUSANDS.fullmatch(value)]
    if commas:
        return commas[0], "has a decimal comma. Read the file with decimal=','"
    for pattern, cause in (
        (
            THOUSANDS,
            "has a thousands separator or a decimal comma. Read the file with thousands= or decimal=",
        ),
        (CENSORED, "is a detection limit, not a number. Decide what such values stand for and replace them"),
        (BLANK, "looks like a code for a missing value. Read the file with na_values=[{value!r}]"),
        (DATE, "is a date. Convert the column to days since some origin"),
    ):
        for value in odd:
            if pattern.fullmatch(value):
                return value, cause.format(value=value)
    return odd[0], "is not a plain number. Remove any units, symbols or stray rows, then use pd.to_numeric"


def not_numeric(name: str, values: Iterable[str]) -> MEVSError:
    """The error for text found where numbers are needed."""
    distinct = list(dict.fromkeys(values))
    odd = [value.strip() for value in distinct if not NUMBER.fullmatch(value.strip())]
    quoted = "is a number held as text, as after a row of units or headings. Remove any such row; use pd.to_numeric"
    sample, cause = _cause(odd) if odd else (distinct[0], quoted)
    return MEVSError(f"Column {name!r} is text, not numbers: {sample!r} {cause}.")


def not_a_number_but_a_date(name: str) -> MEVSError:
    return MEVSError(f"{name} holds datetime values. Write as.numeric({name}) for days since 1970, or factor({name}).")


def looks_numeric(distinct: list[str]) -> bool:
    values = [value.strip() for value in distinct]
    filled = [value for value in values if not BLANK.fullmatch(value)]
    if len(values) > MAX_CODES:
        patterns = (NUMBER, DECIMAL_COMMA, THOUSANDS, CENSORED, DECORATED, DATE)
        return sum(any(p.fullmatch(value) for p in patterns) for value in filled) > 0.7 * len(filled)
    return (
        any(char.isdigit() for value in filled for char in value)
        and all(any(p.fullmatch(value) for p in (NUMBER, DECIMAL_COMMA, THOUSANDS, CENSORED)) for value in filled)
        and not all(CENSORED.fullmatch(value) for value in filled)
        and not all(value.isdigit() for value in values)
    )


def refuse_numbers_as_text(name: str, distinct: list[str]) -> None:
    """Stop a column of measurements from becoming a factor with a level for each value."""
    if looks_numeric(distinct):
        raise MEVSError(f"{not_numeric(name, distinct)} If it really is categorical, write factor({name}).")


def level_cautions(name: str, levels: list[str]) -> list[str]:
    alike = defaultdict(list)
    for level in levels:
        alike["".join(unicodedata.normalize("NFKC", level).split()).casefold()].append(level)
    cautions = [
        f"{name} has levels that differ only in case or spaces: {', '.join(map(repr, group))}. They are "
        f"fitted as different levels; if they are one, clean the column with .str.strip().str.lower()."
        for group in alike.values()
        if len(group) > 1
    ]
    return cautions + [
        f"{name} has the level {level!r}, which looks like a code for a missing value. It is fitted as a "
        f"level; to drop those rows, read the file with na_values=[{level!r}]."
        for level in levels
        if BLANK.fullmatch(level.strip()) and level.strip().casefold() not in ("none", "-", "nd")
    ]
