"""The partial likelihood's maximum, from coefficients of 0."""

import numpy as np

from ..._arrays import Array
from ...design.data import ModelData
from ...design.matrices import Design
from ...exceptions import MEVSError, NoRootError
from ...fitting.assemble import blocks_of
from ...fitting.error_free import first_ridge, polished, refuse_separation
from ...scores.system import Blocks, System
from ...solving.root import Root, Stalled

#: A column whose information is under this share of its mean square has none but for rounding.
NO_INFORMATION = 1e-13


def solve_partial_likelihood(data: ModelData, design: Design, final: bool) -> Root[System]:
    """See ``solve_error_free``."""
    names, zero = data.parameter_names, np.zeros(data.size)
    blocks = blocks_of(data, design)
    equations = data.response.system(blocks, data.response.ordinary_score(data), data.weights, 1.0, zero)
    _, first_information = equations.linearise(zero)
    equations.ridge = first_ridge(data, first_information)
    first_information += np.diag(equations.ridge)
    _require_variation(blocks, first_information, names)
    try:
        root = polished(data, equations, zero, final)
    except Stalled as stalled:
        _, last_information = equations.linearise(stalled.reached)
        refuse_separation(first_information, last_information, names, "the order of the events")
        raise NoRootError(
            "No root was found even with the error ignored. A coefficient may be infinite: use fewer terms."
        ) from None
    refuse_separation(first_information, root.information, names, "the order of the events")
    return root


def _require_variation(blocks: Blocks, information: Array, names: list[str]) -> None:
    mean_squares = np.concatenate([(matrix**2).mean(axis=1) for matrix in blocks.matrices])
    varies = np.diag(information) > NO_INFORMATION * mean_squares
    if not varies.all():
        raise MEVSError(
            f"{names[int(varies.argmin())]} does not vary among the rows at risk at any event, so its effect cannot "
            f"be told from the baseline hazard. Remove it."
        )
