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
#: Beyond that, text is taken for measurements if more than this share of its distinct values resemble numbers.
#: It is well short of all, so that a few stray notes do not hide them.
_NUMERIC_SHARE = 0.7
#: The ways of writing a number that leave no doubt, and with them those that only resemble one.
_NUMBER_FORMS = (NUMBER, DECIMAL_COMMA, THOUSANDS, CENSORED)
_NUMBER_LIKE_FORMS = (*_NUMBER_FORMS, DECORATED, DATE)
#: Codes for a missing value that are just as likely to be real levels.
_PLAUSIBLE_LEVELS = ("none", "-", "nd")
#: Why a value may not be a plain number, and the fix, in the order in which they are tried.
_CAUSES = (
    (THOUSANDS, "has a thousands separator or a decimal comma. Read the file with thousands= or decimal="),
    (CENSORED, "is a detection limit, not a number. Decide what such values stand for and replace them"),
    (BLANK, "looks like a code for a missing value. Read the file with na_values=[{value!r}]"),
    (DATE, "is a date. Convert the column to days since some origin"),
)


def _cause(not_numbers: list[str]) -> tuple[str, str]:
    """An example of the values that are not plain numbers, with the likely cause and its fix."""
    for value in not_numbers:
        if DECIMAL_COMMA.fullmatch(value) and not THOUSANDS.fullmatch(value):
            return value, "has a decimal comma. Read the file with decimal=','"
    for pattern, cause in _CAUSES:
        for value in not_numbers:
            if pattern.fullmatch(value):
                return value, cause.format(value=value)
    return not_numbers[0], "is not a plain number. Remove any units, symbols or stray rows, then use pd.to_numeric"


def not_numeric(name: str, values: Iterable[str]) -> MEVSError:
    """The error for text found where numbers are needed."""
    distinct = list(dict.fromkeys(values))
    stripped = [value.strip() for value in distinct]
    not_numbers = [value for value in stripped if not NUMBER.fullmatch(value)]
    if not_numbers:
        example, cause = _cause(not_numbers)
    else:
        example = distinct[0]
        cause = "is a number held as text, as after a row of units or headings. Remove any such row; use pd.to_numeric"
    return MEVSError(f"Column {name!r} is text, not numbers: {example!r} {cause}.")


def date_not_numeric(name: str) -> MEVSError:
    """The error for dates found where numbers are needed."""
    return MEVSError(f"{name} holds datetime values. Write as.numeric({name}) for days since 1970, or factor({name}).")


def _has_form(value: str, forms: Iterable[re.Pattern[str]]) -> bool:
    return any(form.fullmatch(value) for form in forms)


def looks_numeric(distinct: list[str]) -> bool:
    """Whether a text column with these distinct values holds measurements, and not the names of levels."""
    values = [value.strip() for value in distinct]
    filled = [value for value in values if not BLANK.fullmatch(value)]
    if len(values) > MAX_CODES:
        number_like = [value for value in filled if _has_form(value, _NUMBER_LIKE_FORMS)]
        return len(number_like) > _NUMERIC_SHARE * len(filled)
    has_digit = any(char.isdigit() for char in "".join(filled))
    are_numbers = all(_has_form(value, _NUMBER_FORMS) for value in filled)
    # A few values such as "<5" and ">=5", or "1" and "2", are the names of groups.
    are_ranges = all(CENSORED.fullmatch(value) for value in filled)
    are_codes = all(value.isdigit() for value in values)
    return has_digit and are_numbers and not are_ranges and not are_codes


def refuse_numbers_as_text(name: str, distinct: list[str]) -> None:
    """Stop a column of measurements from becoming a factor with a level for each value."""
    if looks_numeric(distinct):
        raise MEVSError(f"{not_numeric(name, distinct)} If it really is categorical, write factor({name}).")


def level_cautions(name: str, levels: list[str]) -> list[str]:
    """Warnings about levels that are probably one level typed in two ways, or a code for a missing value."""
    spellings = defaultdict(list)
    for level in levels:
        spellings[_without_case_or_spaces(level)].append(level)
    cautions = []
    for alike in spellings.values():
        if len(alike) > 1:
            cautions.append(
                f"{name} has levels that differ only in case or spaces: {', '.join(map(repr, alike))}. They are "
                f"fitted as different levels; if they are one, clean the column with .str.strip().str.lower()."
            )
    for level in levels:
        stripped = level.strip()
        if BLANK.fullmatch(stripped) and stripped.casefold() not in _PLAUSIBLE_LEVELS:
            cautions.append(
                f"{name} has the level {level!r}, which looks like a code for a missing value. It is fitted as a "
                f"level; to drop those rows, read the file with na_values=[{level!r}]."
            )
    return cautions


def _without_case_or_spaces(text: str) -> str:
    words = unicodedata.normalize("NFKC", text).split()
    return "".join(words).casefold()
