"""A check that replicates move equally with their true value."""

import numpy as np
from scipy import stats

from ..._arrays import Array
from .occasions import Occasions
from .regression import Regression
from .study import ALARM

#: Loadings within this ratio of each other hardly bias their mean's correction.
ALIKE = 1.15
FEWEST_ROWS = 20


def loading_caution(label: str, occasions: Occasions) -> tuple[str, ...]:
    """Whatever predicts the true value, and not the errors, has the same covariance with every replicate."""
    pairs = occasions.pairs(FEWEST_ROWS)
    for j, k, rows in pairs:
        predictor, rows = _predictor(occasions, j, k, rows)
        if rows.sum() < FEWEST_ROWS:
            continue
        study = occasions.study
        first, second, predictor = (study.centred(own, rows) for own in (*occasions.values[[j, k]], predictor))
        covariances = np.array([first, second]) @ (study.weights * predictor)
        if covariances.max() <= ALIKE * covariances.min():
            continue
        if study.p_value(study.weights * predictor * (first - second), rows) < ALARM / 5 / len(pairs):
            ratio = covariances[1] / covariances[0]
            return (
                f"The readings of {label} do not measure one thing in one unit: reading {k + 1} moves {ratio:.3g} "
                f"times as far with the true value as reading {j + 1} does, which biases the slope. If they are "
                f"indicators, divide each by its own such ratio, or in a Gaussian model write "
                f"me(a, instrument=cbind(b, c)). If they were taken far apart, the true value may have changed.",
            )
    return ()


def _predictor(occasions: Occasions, j: int, k: int, rows: Array) -> tuple[Array, Array]:
    """The other readings' rank where most rows have one, or else the response and covariates; and its rows."""
    study, others = occasions.study, np.delete(occasions.values, [j, k], axis=0)
    count = np.isfinite(others).sum(axis=0)
    if (count[rows] > 0).mean() > 0.5:
        # Ranks keep a few large values from costing the test its power.
        mean = np.where(count > 0, np.nansum(others, axis=0) / np.maximum(count, 1), np.inf)
        return stats.rankdata(mean), rows & (count > 0)
    fit = Regression.on(np.vstack([study.covariates, study.outcomes]), study.weights * rows)
    level = occasions.values[[j, k]].mean(axis=0)
    if len(fit.basis) == 1:
        return level, np.zeros_like(rows)
    # A row's own errors are left out of its prediction, as far as the slopes go.
    leverage = np.maximum(fit.leverage - fit.weights, 0)
    return fit.fitted(level) - fit.residuals(level) * leverage / (1 - fit.leverage), rows
