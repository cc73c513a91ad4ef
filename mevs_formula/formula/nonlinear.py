"""A right side that is an arithmetic expression in named parameters, as in R's ``nls``."""

import ast
from collections import Counter
from dataclasses import dataclass
from functools import reduce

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
    match node:
        case ast.Name(name):
            return name == parameter
        case ast.UnaryOp(ast.USub() | ast.UAdd(), operand) | ast.BinOp(operand, ast.Div(), _):
            return _multiplies(operand, parameter)
        case ast.BinOp(left, ast.Mult(), right):
            return _multiplies(left, parameter) or _multiplies(right, parameter)
    return False


def _coefficient_of(node: ast.expr, parameter: str) -> ast.expr | None:
    if isinstance(node, ast.Name):
        return None
    one = ast.Constant(1)
    return call_node("I", rewrite(node, lambda p: one if isinstance(p, ast.Name) and p.id == parameter else None))


def split_mean(summands: list[ast.expr], parameters: list[str], error_prone: set[str]) -> NonlinearMean:
    """Peel off the summands that are linear in a parameter: they cost the efficient score nothing."""
    uses = Counter(part.id for node in summands for part in ast.walk(node) if isinstance(part, ast.Name))
    for parameter in parameters:
        if not uses[parameter]:
            raise MEVSError(f"start= names {parameter!r}, which the formula does not use. Remove it.")
    owners: list[str | None] = []
    for node in summands:
        inside = [name for name in names_in(node) if name in parameters]
        linear = len(inside) == 1 and uses[inside[0]] == 1 and _multiplies(node, inside[0])
        owners.append(inside[0] if linear else None)
    linear_part, rest = {}, []
    for owner, node in zip(owners, summands):
        if owner and (all(owners) or not error_prone.intersection(names_in(node))):
            linear_part[owner] = _coefficient_of(node, owner)
        else:
            rest.append(node)
    return NonlinearMean(
        linear_part,
        reduce(lambda a, b: ast.BinOp(a, ast.Add(), b), rest) if rest else None,
        [owner for owner, node in zip(owners, summands) if owner and not isinstance(node, ast.Name)],
    )
