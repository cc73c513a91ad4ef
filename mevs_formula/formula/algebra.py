"""Expanding ``a*b``, ``(a+b)^2``, ``a/b`` and ``.`` into terms.

formulaic does the expansion, on stand-in names. What it reads differently from R (``%in%``, an
intercept inside brackets, ``.``) is settled before it sees the formula.
"""

import ast
from collections.abc import Callable
from math import comb

from formulaic import Formula

from ..exceptions import MEVSError
from .functions import UNSUPPORTED
from .syntax import Colon, call_node, name_node, rewrite, summands, text_of

#: The most terms that one crossing may give.
MAX_CROSSED = 50_000


def with_ranges(node: ast.expr) -> ast.expr:
    """Inside a function, ``1:3`` is a sequence."""

    def rule(part: ast.expr) -> ast.expr | None:
        if isinstance(part, ast.BinOp) and isinstance(part.op, Colon):
            return call_node("seq", with_ranges(part.left), with_ranges(part.right))
        return None

    return rewrite(node, rule)


class Expansion:
    """A right side expanded into ``terms``: tuples of keys of ``factors``, in R's order.

    ``prepare`` is applied to each factor.
    """

    def __init__(
        self, pairs: list[tuple[int, ast.expr]], dot: list[str], prepare: Callable[[ast.expr], ast.expr]
    ) -> None:
        self.dot, self.prepare = dot, prepare
        self.intercept = True
        self.factors: dict[str, ast.expr] = {}
        self.cautions: list[str] = []
        self._numbers: dict[str, int] = {}
        found: dict[tuple[int, ...], None] = {}
        for sign, node in pairs:
            while isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
                sign, node = -sign if isinstance(node.op, ast.USub) else sign, node.operand
            for term in self._terms_of(node, sign):
                if sign > 0:
                    found.setdefault(term)
                else:
                    found.pop(term, None)
        labels = list(self.factors)
        self.terms = [tuple(labels[i] for i in term) for term in sorted(found, key=len)]

    def _terms_of(self, node: ast.expr, sign: int) -> list[tuple[int, ...]]:
        """Of one summand, as the numbers of their factors. formulaic is slow with thousands, and a name needs none."""
        if isinstance(node, ast.Name) and node.id == ".":
            return [(self._number(name_node(name)),) for name in self.dot]
        text = self._sum([(1, node)], sign)[0]
        if text[2:-1].isdigit():
            return [(int(text[2:-1]),)]
        terms = Formula(f"0 + {text}", _ordering="none") if text else ()
        return [tuple(sorted(int(factor.expr[1:]) for factor in term.factors)) for term in terms]

    def _sum(self, pairs: list[tuple[int, ast.expr]], outer_sign: int) -> tuple[str, int]:
        """formulaic's text for a sum, and a bound on its number of terms."""
        text, count = "", 0
        for sign, node in pairs:
            while isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
                sign, node = -sign if isinstance(node.op, ast.USub) else sign, node.operand
            if isinstance(node, ast.Constant) and node.value in (0, 1):
                self.intercept = (sign * outer_sign > 0) == (node.value == 1)
                continue
            piece, size = self._operand(node, sign * outer_sign)
            if piece and (text or sign > 0):
                text += f" {'+' if sign > 0 else '-'} {piece}" if text else piece
                count += size * (sign > 0)
        return (f"({text})" if text else ""), count

    def _operand(self, node: ast.expr, sign: int) -> tuple[str, int]:
        match node:
            case ast.BinOp(_, ast.Add() | ast.Sub(), _):
                return self._sum(summands(node), sign)
            case ast.BinOp(left, ast.Pow(), power):
                return self._power(node, left, power)
            case ast.BinOp(left, Colon() | ast.Mult() | ast.Div() as op, right):
                (a, m), (b, n) = self._side(left, node), self._side(right, node)
                symbol, size = {Colon: (":", m * n), ast.Mult: ("*", m * n + m + n), ast.Div: ("/", m + n)}[type(op)]
                return f"({a} {symbol} {b})", _bounded(size, node)
            case ast.Compare(left, [ast.In()], [right]) if not _is_set(right):
                (a, m), (b, _) = self._side(left, node), self._side(right, node)
                inner = {f.expr for term in Formula(f"0 + {b}") for f in term.factors}
                return f"({' : '.join([a, *sorted(inner)])})", m
            case ast.BinOp(_, ast.BitOr(), _) if not isinstance(node.left, ast.Compare):
                raise MEVSError(f"{UNSUPPORTED['|']} For a logical or, write I(a | b).")
            case ast.Constant(value):
                raise MEVSError(
                    f"{value!r} cannot be a term. Put arithmetic inside I(), as in I(2*x), and odd column "
                    f"names inside backticks."
                )
            case ast.Name("."):
                return self._sum([(1, name_node(name)) for name in self.dot], sign)
        return f"f{self._number(with_ranges(node))}", 1

    def _number(self, node: ast.expr) -> int:
        factor = self.prepare(node)
        label = text_of(factor)
        self.factors.setdefault(label, factor)
        return self._numbers.setdefault(label, len(self._numbers))

    def _side(self, side: ast.expr, whole: ast.expr) -> tuple[str, int]:
        text, size = self._sum([(1, side)], 1)
        if not text:
            raise MEVSError(f"{_shown(whole)} crosses a term with nothing. Put arithmetic inside I().")
        return text, size

    def _power(self, node: ast.expr, base: ast.expr, power: ast.expr) -> tuple[str, int]:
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
        count = _bounded(sum(comb(size, k) for k in range(1, order + 1)), node)
        return f"({' * '.join([text] * order)})", count


def _is_set(node: ast.expr) -> bool:
    return isinstance(node, ast.List) or (isinstance(node, ast.Call) and text_of(node.func) == "c")


def _shown(node: ast.expr) -> str:
    return text_of(node).replace(" @ ", ":")


def _bounded(count: int, node: ast.expr) -> int:
    if count > MAX_CROSSED:
        raise MEVSError(
            f"{_shown(node)[:60]} expands to about {count:,} terms; the limit is {MAX_CROSSED:,}. "
            f"Cross fewer variables."
        )
    return count
