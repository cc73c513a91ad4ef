"""The kinds of covariance that ``cov_type=`` names."""

from collections.abc import Callable

import numpy as np

from .._arrays import Array, chunks
from ..exceptions import MEVSError
from .full_fit import FullFit
from .sandwich import Influence, cluster_sums

#: Array elements in one batch of the rows' own information.
BATCH = 2_000_000


def _hc0(full: FullFit, params: Array, bread: Array, df: float) -> Array:
    return full.full_covariance if bread is full.bread else full.covariance(params, bread)


def _hc1(full: FullFit, params: Array, bread: Array, df: float) -> Array:
    """n / (n - df), and for G clusters G / (G - 1) (n - 1) / (n - df), as in Stata."""
    count = full.nobs if full.clusters is None else full.clusters.max() + 1
    return _hc0(full, params, bread, df) * count / (count - 1) * (full.nobs - 1) / (full.nobs - df + full.restored_df)


def _hc3(full: FullFit, params: Array, bread: Array, df: float) -> Array:
    """The one-step jackknife: each row's or cluster's influence is taken with its own information left out."""
    size, information_of = len(params), full.row_information(params)
    groups = np.arange(full.nobs) if full.clusters is None else full.clusters
    order = np.argsort(groups, kind="stable")
    starts = np.append(0, np.cumsum(np.bincount(groups)))
    # Solving in units of the SEs keeps the columns' own units from costing accuracy.
    unit = np.sqrt(np.abs(np.diag(bread))) + (np.diag(bread) == 0)
    scaled = bread / unit[:, None] / full.nobs
    moves = cluster_sums(full.contributions(params), full.clusters) @ scaled.T
    for batch in chunks(len(moves), BATCH // size**2):
        rows = order[starts[batch.start] : starts[batch.stop]]
        local_information = np.zeros((batch.stop - batch.start, size, size))
        for part in chunks(len(rows), BATCH // size**2):
            members, first = np.unique(groups[rows[part]], return_index=True)
            local_information[members - batch.start] += np.add.reduceat(information_of(rows[part]), first)
        left_out = np.eye(size) - scaled @ local_information * unit
        if np.linalg.slogdet(left_out)[1].min() < np.log(1e-7) and _is_singular(left_out):
            raise MEVSError(
                'cov_type="HC3" leaves out each row or cluster in turn, and some coefficient rests on a single '
                'one. Merge rare levels, or use "HC1".'
            )
        moves[batch] = np.linalg.solve(left_out, moves[batch, :, None])[:, :, 0]
    return full.completed(Influence([moves], np.diag(unit)).covariance(None), params, bread)


def _is_singular(matrices: Array) -> bool:
    return bool(np.abs(np.linalg.eigvals(matrices)).min() < 1e-7)


def _nonrobust(full: FullFit, params: Array, bread: Array, df: float) -> Array:
    return full.model_covariance(params, bread, df)


COVARIANCES: dict[str, Callable[[FullFit, Array, Array, float], Array]] = {
    "HC0": _hc0,
    "HC1": _hc1,
    "HC3": _hc3,
    "nonrobust": _nonrobust,
}
