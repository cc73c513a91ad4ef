"""Reading ``Surv()`` in a formula."""

import ast

from ...exceptions import MEVSError, refuse_unknown
from ...formula.algebra import with_ranges
from ...formula.left_side import LeftSide
from ...formula.scope import Scope
from ...formula.syntax import called, text_of

#: R's names for the arguments, in its order.
ARGUMENTS = ("time", "time2", "event")


def is_survival(left: ast.expr) -> bool:
    """Whether the left side is ``Surv()``, or an attempt to put one in ``me()``."""
    calls = {called(part) for part in ast.walk(left)}
    return called(left) == "Surv" or calls >= {"Surv", "me"}


def read_surv(left: ast.expr, scope: Scope) -> LeftSide:
    """Its parts are "start", "stop" and "event". Only "stop" is always there."""
    if any(called(part) == "me" for part in ast.walk(left)):
        raise MEVSError("Error in survival times or events is not supported. Write Surv() without me().")
    call = with_ranges(left)
    assert isinstance(call, ast.Call)
    nodes = _matched_arguments(call)
    names = ("start", "stop", "event") if len(nodes) == len(ARGUMENTS) else ("stop", "event")
    parts = {name: scope.bind(node) for name, node in zip(names, nodes)}
    if scope.parameters:
        raise MEVSError("A Cox model cannot have a nonlinear predictor. Drop start=, and use s() for a curve.")
    return LeftSide(
        ast.Call(call.func, list(parts.values()), []),
        parts=parts,
        in_one_unit=tuple(node for name, node in parts.items() if name != "event"),
        markers=("strata", "cluster"),
        absorbs_constant=True,
    )


def _matched_arguments(call: ast.Call) -> list[ast.expr]:
    """Those that are given, matched by name and then by position as in R."""
    given = {str(keyword.arg): keyword.value for keyword in call.keywords}
    refuse_unknown("Surv()", given, [*ARGUMENTS, "type"])
    stated_type = given.pop("type", None)
    unnamed = [name for name in ARGUMENTS if name not in given]
    given |= dict(zip(unnamed, call.args))
    if len(call.args) > len(unnamed) or "time" not in given:
        raise MEVSError(f"{text_of(call)} must be Surv(time, event) or Surv(start, stop, event).")
    implied_type = "counting" if len(given) == len(ARGUMENTS) else "right"
    if stated_type and not _abbreviates(stated_type, implied_type):
        raise MEVSError(
            f"{text_of(call)} is not supported. A Cox model takes times that are censored on the right, Surv(time, "
            f"event), and rows that enter late, Surv(start, stop, event). Other censoring needs a parametric model, "
            f"such as R's survreg."
        )
    return [given[name] for name in ARGUMENTS if name in given]


def _abbreviates(node: ast.expr, word: str) -> bool:
    return isinstance(node, ast.Constant) and bool(node.value) and word.startswith(str(node.value))
