"""Matching the labels that users type to the model's, whatever the spacing and order."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
from patsy import DesignInfo, PatsyError

from ._arrays import Array
from .exceptions import MEVSError, suggestion

NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?(?![\w.])")
#: A refusal lists at most so many labels.
MOST_LISTED = 15


def _outside_brackets(text: str) -> Iterator[tuple[int, str]]:
    """Each character that no bracket or backtick encloses; a bracket that closes nothing counts."""
    depth = 0
    quoted = False
    for position, char in enumerate(text):
        if char == "`":
            quoted = not quoted
        elif quoted:
            continue
        elif char in "([":
            depth += 1
        elif char in ")]" and depth:
            depth -= 1
        elif not depth:
            yield position, char


def _first_outside_brackets(text: str, characters: str) -> int:
    """The position of the first of those characters that nothing encloses, or else the text's length."""
    for position, char in _outside_brackets(text):
        if char in characters:
            return position
    return len(text)


def _split(text: str, separator: str) -> list[str]:
    """The pieces between the separators that nothing encloses."""
    pieces = []
    start = 0
    for position, char in _outside_brackets(text):
        if char == separator:
            pieces.append(text[start:position])
            start = position + 1
    return [*pieces, text[start:]]


def _declared_name(arguments: str) -> str:
    """The variable that the arguments of a ``me()`` declare: their ``name=``, or else the first reading."""
    if named := re.search(r",name='([^']*)'", arguments):
        return named[1]
    readings = _split(arguments, ",")[0]
    return re.sub(r"^cbind\(([^,]*),.*", r"\1", readings)


def _without_me(text: str) -> str:
    """``me(w,var=.1)`` and ``me(w)`` both become ``w``."""
    while match := re.search(r"(?<![\w.])me\(", text):
        rest = text[match.end() :]
        end = _first_outside_brackets(rest, ")")
        text = text[: match.start()] + _declared_name(rest[:end]) + rest[end + 1 :]
    return text


def _key(label: str) -> tuple[str, ...]:
    """A label's factors, sorted and in one spelling, so that all the ways to write it agree."""
    text = re.sub(r"[\s`]", "", label).replace("^", "**").replace('"', "'")
    text = re.sub(r"\b(TRUE|FALSE)\b", lambda match: match[0].title(), text)
    text = re.sub(r"\bQ\('([^']*)'\)", r"\1", text).replace("(Intercept)", "Intercept")
    text = re.sub(r"^s\((.*),by=([^,]*)\)", r"s(\1):\2", text)
    return tuple(sorted(_split(_without_me(text), ":")))


def find_label(typed: str, labels: Sequence[str], where: str) -> int:
    """The position of the one label that was meant. ``where`` starts the refusal if there is none."""
    if typed in labels:
        return labels.index(typed)
    key = _key(str(typed))
    matches = [i for i, label in enumerate(labels) if _key(label) == key]
    if len(matches) == 1:
        return matches[0]
    listed = ", ".join(labels[:MOST_LISTED]) or "none"
    if len(labels) > MOST_LISTED:
        listed += ", ..."
    raise MEVSError(f"{where}: {typed!r} is not one of {listed}.{suggestion(str(typed), labels)}")


def _with_aliases(text: str, names: list[str]) -> tuple[str, dict[int, str]]:
    """The text with an alias that patsy can read for each coefficient, and the aliases by position in ``names``."""
    pieces = []
    aliases: dict[int, str] = {}
    rest = text.lstrip()
    while rest:
        if rest[0] in "+-*/=,()" and not rest.startswith("(Intercept)"):
            end = 1
            pieces.append(rest[0])
        elif number := NUMBER.match(rest):
            end = number.end()
            pieces.append(number[0])
        else:
            end = _first_outside_brackets(rest, "+-*/=,)")
            index = find_label(rest[:end].strip(), names, "In the hypothesis")
            pieces.append(aliases.setdefault(index, f"b{index}"))
        rest = rest[end:].lstrip()
    return " ".join(pieces), aliases


def read_hypotheses(text: str, names: list[str]) -> tuple[Array, Array]:
    """R and q of ``R params = q``, from text such as ``"me(w) = 0, age:smoke = 2*chol"``.

    R is (hypotheses, names), and q is (hypotheses,).
    """
    aliased, aliases = _with_aliases(text, names)
    try:
        constraint = DesignInfo(list(aliases.values()) or ["b"]).linear_constraint(aliased)
    except PatsyError as error:
        raise MEVSError(f"Cannot read the hypothesis {text!r}: {error.message}. Write it as 'a = b'.") from None
    matrix = np.zeros((len(constraint.coefs), len(names)))
    matrix[:, list(aliases)] = constraint.coefs
    return matrix, np.asarray(constraint.constants).ravel()
