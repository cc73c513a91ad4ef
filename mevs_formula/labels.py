"""Matching the labels that users type to the model's, whatever the spacing and order."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
from patsy import DesignInfo, PatsyError

from ._arrays import Array
from .exceptions import MEVSError, suggestion

NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?(?![\w.])")


def _outside_brackets(text: str) -> Iterator[tuple[int, str]]:
    """Each character that no bracket or backtick encloses; a bracket that closes nothing counts."""
    depth, quoted = 0, False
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


def _split(text: str, separator: str) -> list[str]:
    cuts = [position for position, char in _outside_brackets(text) if char == separator]
    return [text[a + 1 : b] for a, b in zip([-1, *cuts], [*cuts, len(text)])]


def _without_me(text: str) -> str:
    """``me(w,var=.1)`` and ``me(w)`` both become ``w``."""
    while match := re.search(r"(?<![\w.])me\(", text):
        rest = text[match.end() :]
        end = next((position for position, char in _outside_brackets(rest) if char == ")"), len(rest))
        named = re.search(r",name='([^']*)'", rest[:end])
        variable = re.sub(r"^cbind\(([^,]*),.*", r"\1", _split(rest[:end], ",")[0])
        text = text[: match.start()] + (named[1] if named else variable) + rest[end + 1 :]
    return text


def _key(label: str) -> tuple[str, ...]:
    text = re.sub(r"[\s`]", "", label).replace("^", "**").replace('"', "'")
    text = re.sub(r"\b(TRUE|FALSE)\b", lambda match: match[0].title(), text)
    text = re.sub(r"\bQ\('([^']*)'\)", r"\1", text).replace("(Intercept)", "Intercept")
    text = re.sub(r"^s\((.*),by=([^,]*)\)", r"s(\1):\2", text)
    return tuple(sorted(_split(_without_me(text), ":")))


def find_label(typed: str, labels: Sequence[str], where: str) -> int:
    if typed in labels:
        return labels.index(typed)
    key = _key(str(typed))
    matches = [i for i, label in enumerate(labels) if _key(label) == key]
    if len(matches) != 1:
        listed = ", ".join(labels[:15]) + ", ..." * (len(labels) > 15) or "none"
        raise MEVSError(f"{where}: {typed!r} is not one of {listed}.{suggestion(str(typed), labels)}")
    return matches[0]


def read_hypotheses(text: str, names: list[str]) -> tuple[Array, Array]:
    """R and q of ``R params = q`` from text such as ``"me(w) = 0, age:smoke = 2*chol"``."""
    pieces, rest = [], text
    used: dict[int, str] = {}
    while rest := rest.lstrip():
        if rest[0] in "+-*/=,()" and not rest.startswith("(Intercept)"):
            end = 1
            pieces.append(rest[0])
        elif number := NUMBER.match(rest):
            end = number.end()
            pieces.append(number[0])
        else:
            end = next((i for i, char in _outside_brackets(rest) if char in "+-*/=,)"), len(rest))
            index = find_label(rest[:end].strip(), names, "In the hypothesis")
            pieces.append(used.setdefault(index, f"b{index}"))
        rest = rest[end:]
    try:
        constraint = DesignInfo(list(used.values()) or ["b"]).linear_constraint(" ".join(pieces))
    except PatsyError as error:
        raise MEVSError(f"Cannot read the hypothesis {text!r}: {error.message}. Write it as 'a = b'.") from None
    matrix = np.zeros((len(constraint.coefs), len(names)))
    matrix[:, list(used)] = constraint.coefs
    return matrix, np.asarray(constraint.constants).ravel()
