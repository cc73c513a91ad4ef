"""Readings that error has taken to where the formula is undefined, as a negative w is for ``log(w)``."""

import ast
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from ..formula.syntax import names_in
from ..measurement.errors import Errors
from ..scores.predictor import EVERY_ROW
from .matrices import Design

#: If this share of the readings is outside the domain, the formula is at fault and not the error.
MOST_OUTSIDE = 0.5
#: Readings are moved to these quantiles of those inside the domain, since at its very edge a function may have a pole.
EDGE_QUANTILES = (0.01, 0.99)
#: A reading that is this many error SDs from the edge was not put there by error, and is left to be refused.
FARTHEST_MOVE = 8


@dataclass(frozen=True)
class MovedReadings:
    """One variable's readings, (n,), after ``count`` of them were moved into the formula's domain."""

    label: str
    values: Array
    count: int

    @property
    def caution(self) -> str:
        return (
            f"The formula is undefined at the observed {self.label} of {self.count} rows. A consistent "
            f"score uses them as they are. The fit uses the nearest value at which it is defined wherever a "
            f"reading stands for the true value: in fitted values, the deviance and the approximate methods."
        )


def moved_into_domain(design: Design, errors: Errors, start: Array) -> Iterator[MovedReadings]:
    """Stand-ins at which the formula is defined, for each of the design's latent variables that needs them.

    ``start`` holds the starting values of the parameters of a nonlinear mean.
    """
    undefined = _undefined(design, start)
    for variable, outside, sd in zip(errors.variables, undefined, errors.sd):
        if not outside.any() or outside.mean() >= MOST_OUTSIDE:
            continue
        observed = variable.observed
        low, high = np.quantile(observed[~outside], EDGE_QUANTILES)
        edge = np.clip(observed, low, high)
        moved = outside & (np.abs(edge - observed) < FARTHEST_MOVE * sd)
        yield MovedReadings(variable.label, np.where(moved, edge, observed), int(moved.sum()))


def _undefined(design: Design, start: Array) -> Array:
    """For each latent variable, the rows in which some function of it is not finite, (latent, n)."""
    spec = design.spec
    undefined = np.zeros((len(design.latent), design.nobs), dtype=bool)
    for block, h in enumerate(design.functions_at(design.observed(), EVERY_ROW)):
        undefined[design.variables(block)] |= ~np.isfinite(h[:, 0])
    for term in spec.formula.smooths:
        if used := _positions_in(term.variable, design.latent):
            z = spec.evaluate.numbers(term.variable, design.values, "s()")
            undefined[used] |= ~np.isfinite(z.ravel())
    if design.remainder:
        used = _positions_in(design.remainder, design.latent)
        remainder = design.remainder_at(design.observed(), EVERY_ROW, start)
        undefined[used] |= ~np.isfinite(remainder[:, 0])
    return undefined


def _positions_in(node: ast.expr, latent: list[str]) -> list[int]:
    """The positions of the ``latent`` variables that the expression uses."""
    names = names_in(node)
    return [j for j, label in enumerate(latent) if label in names]
