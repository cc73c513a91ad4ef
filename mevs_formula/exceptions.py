"""What the package raises and warns with."""

import difflib
import re
import warnings
from collections.abc import Iterable, Sequence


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
    return f" Did you mean {folded[close[0]]!r}?" if close else ""


def first_clause(error: Exception) -> str:
    return re.split(r"\. |, so |: ", str(error))[0].rstrip(".")


def abridged(text: str, most: int) -> str:
    """On one line, and cut short wherever need be: a formula may have no spaces."""
    line = " ".join(text.split())
    return line if len(line) <= most else line[: most - 3] + "..."


def listed(names: Sequence[str], most: int = 8) -> str:
    """The first few, and how many more there are."""
    return ", ".join(names[:most]) + f" and {len(names) - most:,} more" * (len(names) > most)


def shown(value: object) -> str:
    """An argument as its user typed it, or else only its kind."""
    plain = value.tolist() if hasattr(value, "tolist") and hasattr(value, "dtype") else value
    items = plain if isinstance(plain, list | tuple) else [plain]
    if len(items) <= 10 and all(item is None or type(item) in (str, int, float, bool) for item in items):
        return repr(plain)
    return f"(a {getattr(value, '__name__', type(value).__name__).strip('<>')})"


def require_choice(argument: str, value: object, choices: Iterable[str]) -> None:
    choices = list(choices)
    if not (isinstance(value, str) and value in choices):
        raise MEVSError(f"{argument}={shown(value)} is not known. Use one of {', '.join(map(repr, choices))}.")


def refuse_unknown(where: str, given: Iterable[str], known: Iterable[str]) -> None:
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
    return MEVSError(f"{needed_by} needs the data, which were removed from these results. Fit the model again.")
