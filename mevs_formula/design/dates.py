"""The unit in which a formula counts its dates."""

import ast
from collections.abc import Iterable, Iterator

import numpy as np

from ..exceptions import MEVSError
from ..formula.frames import Values, in_days, is_date
from ..formula.functions import SECONDS_A_DAY, has_time_of_day
from ..formula.syntax import called, name_node, rewrite, text_of
from .spec import ModelSpec

#: The functions that turn a date or a period into a number.
CONVERSIONS = ("as.numeric", "as.double", "as.integer")
#: The functions whose result is in the unit of their arguments.
_KEEPING_UNIT = ("I", "pmin", "pmax")


def _parts(nodes: Iterable[ast.expr]) -> Iterator[ast.AST]:
    """The expressions and everything inside them."""
    for node in nodes:
        yield from ast.walk(node)


def _conversions(nodes: Iterable[ast.expr]) -> Iterator[tuple[ast.Call, ast.expr]]:
    """Each call such as ``as.numeric(x)``, with its one argument."""
    for part in _parts(nodes):
        if isinstance(part, ast.Call) and called(part) in CONVERSIONS:
            arguments = part.args + [keyword.value for keyword in part.keywords]
            if len(arguments) == 1:
                yield part, arguments[0]


def _operands(node: ast.expr) -> list[ast.expr]:
    """The parts that it adds, subtracts or compares, which must therefore have one unit; or else itself."""
    match node:
        case ast.BinOp(left, ast.Add() | ast.Sub(), right):
            parts = [left, right]
        case ast.Compare(left, _, others):
            parts = [left, *others]
        case ast.Call(_, args) if called(node) in _KEEPING_UNIT:
            parts = args
        case _:
            return [node]
    operands = []
    for part in parts:
        operands.extend(_operands(part))
    return operands


def _alike_in_unit(spec: ModelSpec) -> Iterator[set[str]]:
    """Sets of expressions that must have one unit: the times in the response, and the operands of each operation."""
    yield {text_of(operand) for node in spec.formula.left.in_one_unit for operand in _operands(node)}
    for part in _parts(spec.formula.expressions()):
        if isinstance(part, ast.BinOp | ast.Compare | ast.Call):
            yield {text_of(operand) for operand in _operands(part)}


def learn_date_unit(spec: ModelSpec, values: Values) -> None:
    """Record in ``spec`` which conversions count in seconds, not days.

    If any converted date has a time of day, all are counted in seconds, and so is a period that meets one.
    """
    if not any(map(is_date, values.values())):
        return
    dates, periods = _converted(spec, values)
    if not any(map(has_time_of_day, dates.values())):
        return
    in_seconds = set(dates)
    for alike in _alike_in_unit(spec):
        if not alike.isdisjoint(dates):
            in_seconds |= alike & periods
    for text in sorted(in_seconds):
        state = spec.learnt.calls.setdefault(text, {})
        state.setdefault("per_day", SECONDS_A_DAY)


def _converted(spec: ModelSpec, values: Values) -> tuple[Values, set[str]]:
    """The dates that the formula converts, by the text of the call, and the texts of the calls that convert periods."""
    dates = {}
    periods = set()
    for call, argument in _conversions(spec.formula.expressions()):
        if spec.formula.error_prone(call):
            continue
        given = spec.evaluate(argument, values)
        if _is_period(given):
            periods.add(text_of(call))
        elif is_date(given):
            dates[text_of(call)] = given
    return dates, periods


def _is_period(given: object) -> bool:
    return isinstance(given, np.ndarray) and given.dtype.kind == "m"


def with_periods_in_days(spec: ModelSpec, node: ast.expr, values: Values) -> tuple[ast.expr, Values]:
    """The expression with a name in place of each period in it, and the days (n,) that those names stand for."""
    days: Values = {}

    def named(part: ast.expr) -> ast.expr | None:
        try:
            given = spec.evaluate(part, values)
        except MEVSError:
            return None
        if not _is_period(given):
            return part
        days[text_of(part)] = in_days(given)
        return name_node(text_of(part))

    return rewrite(node, named), days


def units_a_day(spec: ModelSpec, time: ast.expr) -> float | None:
    """How many of that time's units make a day; None if the formula rescales it. A column is taken as days."""
    match time:
        case ast.Name():
            return 1.0
        case ast.BinOp(ast.Constant(), ast.Add(), right):
            return units_a_day(spec, right)
        case ast.BinOp(left, ast.Add() | ast.Sub(), _):
            return units_a_day(spec, left)
        case ast.Call(_, [first, *_]) if called(time) in _KEEPING_UNIT:
            return units_a_day(spec, first)
        case ast.Call() if called(time) in CONVERSIONS:
            state = spec.learnt.calls.get(text_of(time), {})
            return float(state.get("per_day", 1))
    return None
