"""The fewest nodes that give the structural score what the full rule gives it."""

from dataclasses import replace

import numpy as np

from .._arrays import Array
from ..measurement.mixture.normals import MOST_NODES
from .structural import StructuralScore

#: The nodes on each axis that are tried in turn. Fewer would not integrate the scores of the fitted distribution.
FEWER_NODES = (4, 6, 8, 10)
#: The error allowed in u, as a share of its SD. Were every row's the same, a million would move an estimate 0.003 SE.
TOLERANCE = 3e-6
#: A rule is proposed by every so-manyth row, or by at least so many rows. It must pass by the margin, since the
#: corrected fit is steeper than the first.
TRIAL_STRIDE = 50
TRIAL_ROWS = 200
MARGIN = 5
#: With fewer nodes than this in all the rows together, choosing a rule costs more than it saves.
WORTH_THINNING = 15_000


def with_nodes(score: StructuralScore, most_nodes: int) -> StructuralScore:
    """The score with at most so many nodes on each axis of each normal, or in all if there is one variable."""
    return score.over(replace(score.posterior, most_nodes=most_nodes, is_merged=True))


def _error(values: Array, exact: Array) -> float:
    """The root mean square error of u (K, n) over that of u, in the direction where that is largest."""
    if not (np.isfinite(values).all() and np.isfinite(exact).all()):
        return np.inf
    # In coordinates where u is white, so that neither units nor collinear functions hide an error.
    white = np.linalg.pinv(np.linalg.qr(exact.T, mode="r"))
    return float(np.linalg.norm((values - exact).T @ white, axis=0).max())


def fewest_nodes(full: StructuralScore, c: Array, above: int = 0) -> int:
    """The fewest nodes on each axis, ``above`` so many, that look accurate at c (K, n) in a sample of the rows."""
    nobs = c.shape[1]
    if nobs * full.posterior.size < WORTH_THINNING:
        return MOST_NODES
    rows = np.arange(0, nobs, min(nobs // TRIAL_ROWS + 1, TRIAL_STRIDE))
    sample = full.take(rows)
    exact = sample.values(c[:, rows])
    for most_nodes in FEWER_NODES:
        if most_nodes <= above:
            continue
        fewer = with_nodes(sample, most_nodes)
        if fewer.posterior.size == sample.posterior.size:
            break
        if MARGIN * _error(fewer.values(c[:, rows]), exact) < TOLERANCE:
            return most_nodes
    return MOST_NODES


def is_accurate(fewer: StructuralScore, full: StructuralScore, c: Array) -> bool:
    """Whether the score with ``fewer`` nodes stands for the ``full`` one in all the rows, at c (K, n)."""
    exact = full.for_one_use(full.posterior).values(c)
    return _error(fewer.values(c), exact) < TOLERANCE
