"""What a formula learnt, as plain data."""

from dataclasses import replace

from ..design.layout import Column
from ..design.learnt import Learnt, LearntCurve, LearntFactor
from ..formula.dialect import Dialect
from ..smoothing.kernel import KernelGrid
from ..smoothing.spline import Spline
from .format import Fields, fields_of


def save_learnt(learnt: Learnt) -> Fields:
    return {
        **fields_of(learnt),
        "dialect": fields_of(learnt.dialect),
        "columns": [(column.name, column.term, column.parts) for column in learnt.columns],
        "factors": {label: fields_of(factor) for label, factor in learnt.factors.items()},
        "curves": None if learnt.curves is None else [_save_curve(curve) for curve in learnt.curves],
    }


def load_learnt(saved: Fields) -> Learnt:
    typed: Fields = {
        "dialect": Dialect(**saved["dialect"]),
        "columns": [Column(*column) for column in saved["columns"]],
        "factors": {label: LearntFactor(**factor) for label, factor in saved["factors"].items()},
        "curves": saved["curves"] and [_load_curve(curve) for curve in saved["curves"]],
    }
    return Learnt(**saved | typed)


def _save_curve(curve: LearntCurve) -> Fields:
    return fields_of(curve) | {"basis": fields_of(curve.basis)}


def _load_curve(saved: Fields) -> LearntCurve:
    kind = KernelGrid if "nodes" in saved["basis"] else Spline
    return replace(LearntCurve(**saved), basis=kind(**saved["basis"]))
