"""What the package raises and warns with."""

import difflib
import re
import warnings
from collections.abc import Iterable, Sequence

#: A message repeats an argument of at most so many items, and only names the kind of a longer one.
MOST_SHOWN = 10


class MEVSError(ValueError):
    """The error behind everything that the package refuses. Its message names the cause and the fix."""


class MEVSWarning(UserWarning):
    """The warning that a fit went ahead but needs a look. The summary repeats each one."""


class NoRootError(MEVSError):
    """The error raised when the estimating equations cannot be solved."""


class InsufficientDataError(MEVSError):
    """The error for a model that asks more of its rows than they hold, which one with fewer terms might not."""


class UnavailableError(MEVSError, AttributeError):
    """The error for an attribute that these results cannot have; ``hasattr`` answers False."""


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or an empty string."""
    folded = {str(option).strip().casefold(): option for option in known}
    close = difflib.get_close_matches(name.strip().casefold(), folded, n=1)
    if not close:
        return ""
    return f" Did you mean {folded[close[0]]!r}?"


def first_clause(error: Exception) -> str:
    """The start of an error's message, which gives the cause without the advice."""
    return re.split(r"\. |, so |: ", str(error))[0].rstrip(".")


def abridged(text: str, most: int) -> str:
    """The text on one line, and cut short wherever need be: a formula may have no spaces."""
    line = " ".join(text.split())
    if len(line) <= most:
        return line
    return line[: most - 3] + "..."


def listed(names: Sequence[str], most: int = 8) -> str:
    """The first few, and how many more there are."""
    first = ", ".join(names[:most])
    if len(names) <= most:
        return first
    return f"{first} and {len(names) - most:,} more"


def shown(value: object) -> str:
    """An argument as its user typed it, or else only its kind."""
    plain = value
    if hasattr(value, "tolist") and hasattr(value, "dtype"):
        plain = value.tolist()
    if _is_short_literal(plain):
        return repr(plain)
    kind = getattr(value, "__name__", type(value).__name__)
    return f"(a {kind.strip('<>')})"


def _is_short_literal(value: object) -> bool:
    if isinstance(value, list | tuple):
        return len(value) <= MOST_SHOWN and all(map(_is_literal, value))
    return _is_literal(value)


def _is_literal(value: object) -> bool:
    return value is None or type(value) in (str, int, float, bool)


def require_choice(argument: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a value of that argument which is not one of the ``choices``."""
    choices = list(choices)
    if not (isinstance(value, str) and value in choices):
        raise MEVSError(f"{argument}={shown(value)} is not known. Use one of {', '.join(map(repr, choices))}.")


def refuse_unknown(where: str, given: Iterable[str], known: Iterable[str]) -> None:
    """Refuse any ``given`` argument that is not ``known`` to the function that ``where`` names."""
    known = list(known)
    for name in given:
        if name not in known:
            raise MEVSError(f"{where} has no argument {name!r}.{suggestion(name, known)} It takes {', '.join(known)}.")


def warn_of(cautions: Iterable[str], already: Iterable[str] = ()) -> None:
    """Warn of each new caution, at the line that called the public function that calls this."""
    for caution in cautions:
        if caution not in already:
            warnings.warn(caution, MEVSWarning, stacklevel=3)


def no_data(needed_by: str) -> MEVSError:
    """The error for something that needs the data, after they were removed."""
    return MEVSError(f"{needed_by} needs the data, which were removed from these results. Fit the model again.")
