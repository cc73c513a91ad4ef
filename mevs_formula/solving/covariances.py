"""The kinds of covariance that ``cov_type=`` names."""

from collections.abc import Callable

import numpy as np

from .._arrays import Array, chunks
from ..exceptions import MEVSError
from ..sampling.rows import IndependentRows
from .full_fit import FullFit
from .sandwich import Influence

#: Array elements in one batch of the rows' own information.
BATCH = 2_000_000
#: With less than this share of the information left in some direction, the unit left out had all of it.
NOTHING_LEFT = 1e-7


def _hc0(full: FullFit, params: Array, bread: Array, df: float) -> Array:
    """The plain sandwich."""
    if bread is full.bread:
        return full.full_covariance
    return full.covariance(params, bread)


def _hc1(full: FullFit, params: Array, bread: Array, df: float) -> Array:
    """The sandwich times n / (n - df), and for G clusters times G / (G - 1) (n - 1) / (n - df), as in Stata."""
    residual_df = full.nobs - df + full.restored_df
    return _hc0(full, params, bread, df) * full.sampling.centring_factor * (full.nobs - 1) / residual_df


def _hc3(full: FullFit, params: Array, bread: Array, df: float) -> Array:
    """The one-step jackknife: each unit's influence is taken with its own information left out."""
    information_of = full.row_information(params)
    size = len(params)
    at_a_time = BATCH // size**2
    units = full.sampling.units
    by_unit = np.argsort(units, kind="stable")
    starts = np.append(0, np.cumsum(np.bincount(units)))

    # Solving in units of the SEs keeps the columns' own units from costing accuracy.
    scale = np.sqrt(np.abs(np.diag(bread)))
    scale[scale == 0] = 1.0
    scaled_bread = bread / scale[:, None] / full.nobs
    moves = full.sampling.totals(full.contributions(params)) @ scaled_bread.T

    for batch in chunks(len(moves), at_a_time):
        rows = by_unit[starts[batch.start] : starts[batch.stop]]
        information = np.zeros((batch.stop - batch.start, size, size))
        for part in chunks(len(rows), at_a_time):
            members, first_rows = np.unique(units[rows[part]], return_index=True)
            information[members - batch.start] += np.add.reduceat(information_of(rows[part]), first_rows)
        share_left = np.eye(size) - scaled_bread @ information * scale
        _require_information_left(share_left)
        moves[batch] = np.linalg.solve(share_left, moves[batch, :, None])[:, :, 0]

    deviations = full.sampling.between_units(moves)
    sandwich = Influence([deviations], np.diag(scale)).covariance(IndependentRows(len(deviations)))
    return full.completed(sandwich, params, bread)


def _require_information_left(share_left: Array) -> None:
    # The determinants are cheap, and spare the eigenvalues nearly always.
    _, log_determinants = np.linalg.slogdet(share_left)
    if log_determinants.min() < np.log(NOTHING_LEFT) and np.abs(np.linalg.eigvals(share_left)).min() < NOTHING_LEFT:
        raise MEVSError(
            'cov_type="HC3" leaves out each row or cluster in turn, and some coefficient rests on a single '
            'one. Merge rare levels, or use "HC1".'
        )


def _nonrobust(full: FullFit, params: Array, bread: Array, df: float) -> Array:
    return full.model_covariance(params, bread, df)


#: Each takes the fit, a solution with its bread, and the degrees of freedom that it uses.
COVARIANCES: dict[str, Callable[[FullFit, Array, Array, float], Array]] = {
    "HC0": _hc0,
    "HC1": _hc1,
    "HC3": _hc3,
    "nonrobust": _nonrobust,
}
