"""A check that replicates move equally with their true value."""

import numpy as np
from scipy import stats

from ..._arrays import Array
from .occasions import Occasions
from .regression import Regression
from .study import ALARM

#: Loadings within this ratio of each other hardly bias their mean's correction.
ALIKE = 1.15
#: Two replicates are compared only in at least this many rows.
FEWEST_ROWS = 20
#: The level that the pairs' tests share. It is strict, as the check only warns.
LOADING_ALARM = ALARM / 5
#: The other readings are the predictor if over this share of a pair's rows have one.
MAJORITY = 0.5


def loading_caution(label: str, occasions: Occasions) -> tuple[str, ...]:
    """A caution if the replicates are not in one unit.

    Whatever predicts the true value, and not the errors, has the same covariance with every replicate.
    """
    study = occasions.study
    pairs = occasions.pairs(FEWEST_ROWS)
    for j, k, paired in pairs:
        predictor, rows = _predictor(occasions, j, k, paired)
        if rows.sum() < FEWEST_ROWS:
            continue
        first = study.centred(occasions.values[j], rows)
        second = study.centred(occasions.values[k], rows)
        weighted = study.weights * study.centred(predictor, rows)
        covariances = np.array([first, second]) @ weighted
        if covariances.max() <= ALIKE * covariances.min():
            continue
        if study.p_value(weighted * (first - second), rows) < LOADING_ALARM / len(pairs):
            ratio = covariances[1] / covariances[0]
            return (
                f"The readings of {label} do not measure one thing in one unit: reading {k + 1} moves {ratio:.3g} "
                f"times as far with the true value as reading {j + 1} does, which biases the slope. If they are "
                f'indicators, write me(cbind(a, b, c), kind="items"), or with only two me(a, instrument=b). If they '
                f"were taken far apart, the true value may have changed.",
            )
    return ()


def _predictor(occasions: Occasions, j: int, k: int, rows: Array) -> tuple[Array, Array]:
    """The other readings' rank where most rows have one, or else the response and covariates; and its rows."""
    study = occasions.study
    mean, has_others = occasions.mean_of_others(j, k)
    if has_others[rows].mean() > MAJORITY:
        # Ranks keep a few large values from costing the test its power.
        ranks = stats.rankdata(np.where(has_others, mean, np.inf))
        return ranks, rows & has_others
    fit = Regression.on(np.vstack([study.covariates, study.outcomes]), study.weights * rows)
    level = occasions.values[[j, k]].mean(axis=0)
    if len(fit.basis) == 1:
        return level, np.zeros_like(rows)
    # A row's errors are left out of its prediction, as far as the slopes go.
    leverage = np.maximum(fit.leverage - fit.weights, 0)
    pull = fit.residuals(level) * leverage / (1 - fit.leverage)
    return fit.fitted(level) - pull, rows
