"""A model's kernel curves, set up for the profile estimator."""

import numpy as np
from scipy import linalg, sparse

from .._arrays import Array, inverse
from ..families.family import Family
from ..smoothing.kernel import KernelGrid, Windows
from ..smoothing.profile import KernelTerms
from .curves import Curve
from .response import Response


def kernel_terms(
    every: list[Curve], inputs: list[tuple[Array, Array]], response: Response, family: Family, weights: Array
) -> KernelTerms | None:
    if not (curves := [curve for curve in every if curve.is_kernel]):
        return None
    grid, z = curves[0].basis, inputs[[curve.is_kernel for curve in every].index(True)][0]
    assert isinstance(grid, KernelGrid)
    multipliers = np.array([multiplier for curve, (_, multiplier) in zip(every, inputs) if curve.is_kernel])
    outcomes = [response.y > 0] if family.kind != "gaussian" else []
    if family.kind == "binomial":
        outcomes.append(response.y < response.trials)
    windows, interpolation, projections = Windows(grid, z, multipliers, outcomes, curves[0].label), grid(z), []
    for curve, used in zip(curves, multipliers != 0):
        at_rows, at_nodes = (np.vander(x - curve.centre, 1 + len(curve.line)) for x in (z, grid.nodes))
        weighted = at_rows.T * (weights * used)
        projections.append(at_nodes @ inverse(weighted @ at_rows) @ (weighted @ interpolation))
    return KernelTerms(
        windows,
        sparse.hstack([interpolation.multiply(multiplier[:, None]) for multiplier in multipliers], "csr"),
        linalg.block_diag(*(np.eye(len(grid.nodes)) - projection for projection in projections)),
        np.inf if family.is_linear else family.eta_unit(response.y),
        np.zeros((len(grid.nodes), len(windows.design))),
    )
