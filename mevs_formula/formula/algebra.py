"""Expanding ``a*b``, ``(a+b)^2``, ``a/b`` and ``.`` into terms.

formulaic does the expansion, on stand-in names: f0, f1 and so on. What it reads differently from R (``%in%``, an
intercept inside brackets, ``.``) is settled before it sees the formula.
"""

import ast
import re
from collections.abc import Callable
from math import comb
from typing import NamedTuple

from formulaic import Formula

from ..exceptions import MEVSError
from .functions import UNSUPPORTED
from .syntax import Colon, call_node, name_node, rewrite, summands, text_of

#: The most terms that one crossing may give.
MAX_CROSSED = 50_000
#: formulaic's text for a sum of just one factor.
_LONE_FACTOR = re.compile(r"\(f(\d+)\)")


def with_ranges(node: ast.expr) -> ast.expr:
    """The expression with ``1:3`` read as a sequence, as it is inside a function."""

    def rule(part: ast.expr) -> ast.expr | None:
        if isinstance(part, ast.BinOp) and isinstance(part.op, Colon):
            return call_node("seq", with_ranges(part.left), with_ranges(part.right))
        return None

    return rewrite(node, rule)


class _Translation(NamedTuple):
    """Part of a formula as formulaic's text, which is empty if it has no terms."""

    text: str
    #: An upper bound on its number of terms.
    size: int


class Expansion:
    """A right side expanded into ``terms``: tuples of keys of ``factors``, in R's order.

    ``pairs`` are the summands with their signs, and ``dot`` the columns that ``.`` stands for. ``prepare`` is applied
    to each factor.
    """

    def __init__(
        self, pairs: list[tuple[int, ast.expr]], dot: list[str], prepare: Callable[[ast.expr], ast.expr]
    ) -> None:
        self.dot = dot
        self.prepare = prepare
        self.intercept = True
        self.factors: dict[str, ast.expr] = {}
        self.cautions: list[str] = []
        self._numbers: dict[str, int] = {}

        numbered_terms = self._expand(pairs)
        labels = list(self.factors)
        self.terms: list[tuple[str, ...]] = []
        for term in sorted(numbered_terms, key=len):
            self.terms.append(tuple(labels[number] for number in term))

    def _expand(self, pairs: list[tuple[int, ast.expr]]) -> list[tuple[int, ...]]:
        """The terms that are added and not later removed, each once, as the numbers of their factors."""
        kept: dict[tuple[int, ...], None] = {}
        for sign, node in pairs:
            sign, node = _absorb_signs(sign, node)
            for term in self._terms_of(node, sign):
                if sign > 0:
                    kept.setdefault(term)
                else:
                    kept.pop(term, None)
        return list(kept)

    def _terms_of(self, node: ast.expr, sign: int) -> list[tuple[int, ...]]:
        """The terms of one summand. formulaic is slow with thousands, so plain names go round it."""
        if isinstance(node, ast.Name) and node.id == ".":
            return [(self._number(name_node(name)),) for name in self.dot]
        text = self._sum([(1, node)], sign).text
        if not text:
            return []
        if lone := _LONE_FACTOR.fullmatch(text):
            return [(int(lone[1]),)]
        terms = []
        for term in Formula(f"0 + {text}", _ordering="none"):
            numbers = [int(factor.expr.removeprefix("f")) for factor in term.factors]
            terms.append(tuple(sorted(numbers)))
        return terms

    def _sum(self, pairs: list[tuple[int, ast.expr]], outer_sign: int) -> _Translation:
        """A sum, less any 0 or 1 in it, which sets ``intercept`` instead."""
        words: list[str] = []
        size = 0
        for sign, node in pairs:
            sign, node = _absorb_signs(sign, node)
            if isinstance(node, ast.Constant) and node.value in (0, 1):
                # Both "+ 1" and "- 0" ask for an intercept.
                is_added = sign * outer_sign > 0
                self.intercept = is_added == (node.value == 1)
                continue
            operand = self._operand(node, sign * outer_sign)
            if not operand.text:
                continue
            if sign > 0:
                if words:
                    words.append("+")
                words.append(operand.text)
                size += operand.size
            elif words:
                words += ["-", operand.text]
        if not words:
            return _Translation("", size)
        return _Translation(f"({' '.join(words)})", size)

    def _operand(self, node: ast.expr, sign: int) -> _Translation:
        match node:
            case ast.BinOp(_, ast.Add() | ast.Sub(), _):
                return self._sum(summands(node), sign)
            case ast.BinOp(base, ast.Pow(), power):
                return self._power(node, base, power)
            case ast.BinOp(left, Colon() | ast.Mult() | ast.Div(), right):
                return _crossed(node, self._side(left, node), self._side(right, node))
            case ast.Compare(left, [ast.In()], [right]) if not _is_set(right):
                return _nested(self._side(left, node), self._side(right, node))
            case ast.BinOp(left, ast.BitOr(), _) if not isinstance(left, ast.Compare):
                raise MEVSError(f"{UNSUPPORTED['|']} For a logical or, write I(a | b).")
            case ast.Constant(value):
                raise MEVSError(
                    f"{value!r} cannot be a term. Put arithmetic inside I(), as in I(2*x), and odd column "
                    f"names inside backticks."
                )
            case ast.Name("."):
                return self._sum([(1, name_node(name)) for name in self.dot], sign)
        number = self._number(with_ranges(node))
        return _Translation(f"f{number}", 1)

    def _number(self, node: ast.expr) -> int:
        """The factor's position in ``factors``, to which it is added if it is new."""
        factor = self.prepare(node)
        label = text_of(factor)
        if label not in self.factors:
            self._numbers[label] = len(self.factors)
            self.factors[label] = factor
        return self._numbers[label]

    def _side(self, side: ast.expr, crossing: ast.expr) -> _Translation:
        """One side of a crossing, which must have a term."""
        translation = self._sum([(1, side)], 1)
        if not translation.text:
            raise MEVSError(f"{_shown(crossing)} crosses a term with nothing. Put arithmetic inside I().")
        return translation

    def _power(self, node: ast.expr, base: ast.expr, power: ast.expr) -> _Translation:
        """``(a + b + c)^2``: the interactions up to that order."""
        if not (isinstance(power, ast.Constant) and isinstance(power.value, int) and power.value > 0):
            raise MEVSError(f"Outside I(), ^ takes a whole number of crossings. Write I({_shown(node)}).")
        text, size = self._side(base, node)
        if size == 1 and power.value > 1:
            shown = _shown(base)
            self.cautions.append(
                f"{shown}^{power.value} means plain {shown} in a formula, as in R. For a power write "
                f"I({shown}^{power.value})."
            )
        order = min(power.value, size)
        count = sum(comb(size, k) for k in range(1, order + 1))
        _refuse_too_many(count, node)
        product = " * ".join(text for _ in range(order))
        return _Translation(f"({product})", count)


def _absorb_signs(sign: int, node: ast.expr) -> tuple[int, ast.expr]:
    """The same signed summand, with any leading + and - moved into the sign."""
    while isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
        if isinstance(node.op, ast.USub):
            sign = -sign
        node = node.operand
    return sign, node


def _crossed(node: ast.BinOp, left: _Translation, right: _Translation) -> _Translation:
    """``a:b``, ``a*b`` or ``a/b``."""
    interactions = left.size * right.size
    main_effects = left.size + right.size
    if isinstance(node.op, Colon):
        symbol, size = ":", interactions
    elif isinstance(node.op, ast.Mult):
        symbol, size = "*", interactions + main_effects
    else:
        symbol, size = "/", main_effects
    _refuse_too_many(size, node)
    return _Translation(f"({left.text} {symbol} {right.text})", size)


def _nested(inner: _Translation, outer: _Translation) -> _Translation:
    """``a %in% (b + c)``, which is ``a:b:c``."""
    outer_factors: set[str] = set()
    for term in Formula(f"0 + {outer.text}"):
        outer_factors.update(factor.expr for factor in term.factors)
    interaction = " : ".join([inner.text, *sorted(outer_factors)])
    return _Translation(f"({interaction})", inner.size)


def _is_set(node: ast.expr) -> bool:
    """Whether it lists values, so that ``%in%`` tests membership and does not nest."""
    if isinstance(node, ast.Call):
        return text_of(node.func) == "c"
    return isinstance(node, ast.List)


def _shown(node: ast.expr) -> str:
    return text_of(node).replace(" @ ", ":")


def _refuse_too_many(count: int, node: ast.expr) -> None:
    if count > MAX_CROSSED:
        raise MEVSError(
            f"{_shown(node)[:60]} expands to about {count:,} terms; the limit is {MAX_CROSSED:,}. "
            f"Cross fewer variables."
        )
