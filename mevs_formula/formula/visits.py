"""The names by which the readings of ``me(w, within=id)`` are read as replicates, a column to a visit."""

import ast
from functools import partial
from itertools import count, takewhile

from .scope import Scope
from .syntax import name_node, rewrite


def visit_column(name: str, visit: int) -> str:
    """The name of the column that holds, in every row of a subject, that subject's value at a visit, from 0."""
    return f"{name} at visit {visit + 1}"


def at_each_visit(readings: list[ast.expr], scope: Scope) -> list[ast.expr]:
    """The ``readings`` as expressions of the first visit's columns, then of the second's, and so on."""
    columns = scope.columns_in(*readings)

    def at_visit(visit: int, part: ast.expr) -> ast.expr | None:
        if isinstance(part, ast.Name) and part.id in columns:
            return name_node(visit_column(part.id, visit))
        return None

    visits = takewhile(lambda visit: visit_column(columns[0], visit) in scope.vectors, count())
    return [rewrite(reading, partial(at_visit, visit)) for visit in visits for reading in readings]


def forget_visits(names: list[str], scope: Scope) -> None:
    """Take out of the scope any visits of those columns that other data had."""
    for name in names:
        for visit in count():
            if scope.vectors.pop(visit_column(name, visit), None) is None:
                break
