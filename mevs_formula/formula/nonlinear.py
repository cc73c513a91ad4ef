"""A right side that is an arithmetic expression in named parameters, as in R's ``nls``."""

import ast
from collections import Counter
from dataclasses import dataclass

from ..exceptions import MEVSError
from .syntax import call_node, names_in, rewrite


@dataclass(frozen=True)
class NonlinearMean:
    """A nonlinear mean, split into the summands that are linear in a parameter and the rest."""

    #: Parameters that are the coefficient of an ordinary column, with it; None for a constant.
    linear: dict[str, ast.expr | None]
    #: The rest of the sum.
    remainder: ast.expr | None
    #: Parameters that multiply a summand of their own, so that zero removes just that summand.
    droppable: list[str]


def _multiplies(node: ast.expr, parameter: str) -> bool:
    """Whether the parameter is a factor of the product, and not in its denominator."""
    match node:
        case ast.Name(name):
            return name == parameter
        case ast.UnaryOp(ast.USub() | ast.UAdd(), operand) | ast.BinOp(operand, ast.Div(), _):
            return _multiplies(operand, parameter)
        case ast.BinOp(left, ast.Mult(), right):
            return _multiplies(left, parameter) or _multiplies(right, parameter)
    return False


def _column_for(node: ast.expr, parameter: str) -> ast.expr | None:
    """What the parameter multiplies: the summand with 1 in its place. None if it stands alone."""
    if isinstance(node, ast.Name):
        return None

    def rule(part: ast.expr) -> ast.expr | None:
        if isinstance(part, ast.Name) and part.id == parameter:
            return ast.Constant(1)
        return None

    return call_node("I", rewrite(node, rule))


def _count_uses(summands: list[ast.expr]) -> Counter[str]:
    uses: Counter[str] = Counter()
    for node in summands:
        uses.update(part.id for part in ast.walk(node) if isinstance(part, ast.Name))
    return uses


def _linear_parameter(node: ast.expr, parameters: list[str], uses: Counter[str]) -> str | None:
    """The summand's only parameter, if that multiplies it and appears nowhere else in the mean."""
    inside = [name for name in names_in(node) if name in parameters]
    if len(inside) != 1:
        return None
    parameter = inside[0]
    if uses[parameter] == 1 and _multiplies(node, parameter):
        return parameter
    return None


def _sum_of(summands: list[ast.expr]) -> ast.expr | None:
    if not summands:
        return None
    total = summands[0]
    for node in summands[1:]:
        total = ast.BinOp(total, ast.Add(), node)
    return total


def split_mean(summands: list[ast.expr], parameters: list[str], error_prone: set[str]) -> NonlinearMean:
    """The mean with the summands that are linear in a parameter peeled off: they cost the efficient score nothing.

    A linear summand in an ``error_prone`` variable is peeled off only if the whole mean is linear.
    """
    uses = _count_uses(summands)
    for parameter in parameters:
        if not uses[parameter]:
            raise MEVSError(f"start= names {parameter!r}, which the formula does not use. Remove it.")
    coefficients = [_linear_parameter(node, parameters, uses) for node in summands]
    is_all_linear = None not in coefficients

    linear = {}
    rest = []
    droppable = []
    for coefficient, node in zip(coefficients, summands):
        if coefficient is None:
            rest.append(node)
            continue
        if is_all_linear or error_prone.isdisjoint(names_in(node)):
            linear[coefficient] = _column_for(node, coefficient)
        else:
            rest.append(node)
        if not isinstance(node, ast.Name):
            droppable.append(coefficient)
    return NonlinearMean(linear, _sum_of(rest), droppable)
