"""Averages over the rows' true values. The observed ones are more spread out, or in the wrong categories."""

from collections.abc import Callable

import numpy as np

from .._arrays import Array
from ..design.data import ModelData
from ..fitting.assemble import level_weights
from ..formula.frames import Values
from ..measurement.errors import Errors
from ..offers import Offer

#: By the number of variables with error: the error is undone in polynomials of twice this degree.
HALF_WIDTHS = {1: 3, 2: 2}

#: Columns, and a signed weight for each row. The weighted sum of a function of the columns, over all the rows of all
#: the points, estimates n times its mean at the true values.
Points = list[tuple[Values, Array]]


def averaging_points(data: ModelData, corrected: bool, fixed: Values, weights: Array) -> Points:
    """``fixed`` columns replace the data's, and ``weights`` have mean 1. Unless ``corrected``, the rows as they are."""
    points = [(data.values | fixed, weights)]
    if not corrected:
        return points
    if data.misclassified:
        shares = level_weights([own.weights for own in data.misclassified]) * weights
        points = [(values | fixed, own) for values, own in zip(data.values_at_levels(), shares)]
    free = [
        j
        for j, error in enumerate(data.errors.variables)
        if error.label not in fixed and Offer.INSTRUMENT not in error.offers
    ]
    if not free:
        return points
    errors = data.errors.subset(free)
    nodes, node_weights = _undoing_rule(errors)
    return [
        (values | dict(zip(errors.labels, x)), own * node_weight)
        for values, own in points
        for x, node_weight in zip(nodes.transpose(2, 0, 1), node_weights.T)
    ]


def true_mean(
    data: ModelData, corrected: bool, fixed: Values, weights: Array, measure: Callable[[Values], Array]
) -> tuple[Array, int]:
    """The mean of ``measure``, (n, k), over the ``averaging_points``; and how many rows had to be taken as observed.

    Those are the rows so near the edge of the formula's domain, as of a log, that some of their points are beyond it.
    """
    points = averaging_points(data, corrected, fixed, weights)
    terms = np.asarray(sum(own[:, None] * measure(values) for values, own in points))
    at_edge = ~np.isfinite(terms).all(axis=1)
    if at_edge.any():
        terms[at_edge] = (weights[:, None] * measure(data.values | fixed))[at_edge]
    return terms.mean(axis=0), int(np.isfinite(terms[at_edge]).all(axis=1).sum())


def edge_cautions(rows: int) -> list[str]:
    if not rows:
        return []
    return [
        f"In {rows} rows the formula is undefined at values that the error could hide. Those rows enter the average "
        f"at their observed values, so it keeps some bias."
    ]


def _undoing_rule(errors: Errors) -> tuple[Array, Array]:
    """``Errors.unbiasing_rule``; with many variables, only its second-order part, which needs far fewer points."""
    size = len(errors.variables)
    if size in HALF_WIDTHS:
        return errors.unbiasing_rule(HALF_WIDTHS[size])
    nodes = np.hstack([np.zeros((size, 1)), np.eye(size), -np.eye(size)])
    signs = np.array([-0.5 if error.widens_readings else 0.5 for error in errors.variables])
    weights = np.concatenate([[1 - 2 * signs.sum()], signs, signs])
    return errors.observed[:, :, None] + errors.displaced(nodes[:, None]), weights[None]
