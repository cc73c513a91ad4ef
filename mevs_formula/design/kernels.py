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
    curves: list[Curve], inputs: list[tuple[Array, Array]], response: Response, family: Family, weights: Array
) -> KernelTerms | None:
    """Those of the ``curves`` that are kernel curves, if any are. ``inputs`` are each curve's z and multiplier."""
    positions = [j for j, curve in enumerate(curves) if curve.is_kernel]
    if not positions:
        return None
    kernels = [curves[j] for j in positions]
    multipliers = np.array([inputs[j][1] for j in positions])
    # They all share one variable and one grid.
    z, _ = inputs[positions[0]]
    grid = kernels[0].basis
    assert isinstance(grid, KernelGrid)

    windows = Windows(grid, z, multipliers, _outcomes(response, family), kernels[0].label)
    interpolation = grid(z)
    columns = [interpolation.multiply(multiplier[:, None]) for multiplier in multipliers]
    centrings = []
    for curve, used in zip(kernels, multipliers != 0):
        projection = _projection(curve, z, grid.nodes, interpolation, weights * used)
        centrings.append(np.eye(len(grid.nodes)) - projection)
    eta_unit = np.inf if family.is_linear else family.eta_unit(response.y)
    return KernelTerms(
        windows,
        sparse.hstack(columns, "csr"),
        linalg.block_diag(*centrings),
        eta_unit,
        np.zeros((len(grid.nodes), len(windows.design))),
    )


def _outcomes(response: Response, family: Family) -> list[Array]:
    """A mask (n,) for each kind of outcome that a window must hold for its local fit to be finite."""
    if family.kind == "gaussian":
        return []
    if family.kind == "binomial":
        return [response.y > 0, response.y < response.trials]
    return [response.y > 0]


def _projection(curve: Curve, z: Array, nodes: Array, interpolation: sparse.csr_array, weights: Array) -> Array:
    """The matrix (nodes, nodes) that takes a curve to its constant and any line, fitted over the rows."""
    width = 1 + len(curve.line)
    at_rows = np.vander(z - curve.centre, width)
    at_nodes = np.vander(nodes - curve.centre, width)
    weighted = at_rows.T * weights
    return at_nodes @ inverse(weighted @ at_rows) @ (weighted @ interpolation)
