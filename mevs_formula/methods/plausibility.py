"""A check that a correction is not out of all proportion to calibration's."""

from collections.abc import Iterable

import numpy as np

from .._arrays import Array
from ..exceptions import MEVSError
from ..fitting.assemble import blocks_of
from ..fitting.model_fit import ModelFit
from . import calibration

#: Calibration removes most of the bias, so an effect this many times as large comes from something else.
OUT_OF_PROPORTION = 3.0
#: Two effects that are both near 0 can have any ratio, so they must also differ by this many SEs.
LEAST_DIFFERENCE = 2.0


def beyond_calibration(fit: ModelFit) -> list[str]:
    """A caution if a true value's effect, over its central range, is many times what calibration makes it."""
    data = fit.data
    if data.design.remainder or data.has_misclassification:
        return []
    if not all(error.widens_readings and error.is_additive for error in data.errors.variables):
        return []
    label = _suspect(fit)
    if label is None:
        return []
    try:
        calibrated = calibration.METHOD.fit(data).root.params[: data.size]
        contrasts = _contrasts(fit, label)
    except (MEVSError, np.linalg.LinAlgError):
        return []
    curve = contrasts @ fit.root.params[: data.size]
    widest = contrasts[curve.argmax()] - contrasts[curve.argmin()]
    ours = np.ptp(curve)
    theirs = np.ptp(contrasts @ calibrated)
    se = np.sqrt(widest @ fit.full_covariance[: data.size, : data.size] @ widest)
    if ours <= OUT_OF_PROPORTION * theirs or ours - theirs <= LEAST_DIFFERENCE * se:
        return []
    return [
        f"The correction is implausibly large. Between the 10th and 90th centiles of {label}, the corrected linear "
        f"predictor varies by {ours:.3g}, and regression calibration's by {theirs:.3g}. The readings may not fit the "
        f"stated error, as when they are skewed and the error grows with them. See plot_error() and compare(), and "
        f'try cv= or kind="proportional".'
    ]


def _suspect(fit: ModelFit) -> str | None:
    """The variable whose terms grew most from the naive fit's, if the true values' terms grew enough to look into."""
    data = fit.data
    design = data.design
    if fit.naive is None or not data.latent:
        return None
    observed = blocks_of(data, data.observed_design)
    both = np.array([fit.root.params[: data.size], fit.naive[: data.size]])

    def spreads(blocks: Iterable[int]) -> Array:
        """The central range of those blocks' part in the predictor: the corrected fit's, and the naive fit's."""
        indices = [index for k in blocks for index in design.indices[k]]
        is_chosen = np.isin(observed.indices[0], indices)
        parts = both[:, observed.indices[0][is_chosen]] @ observed.matrices[0][is_chosen]
        return np.ptp(np.quantile(parts, [0.1, 0.9], axis=1), axis=0)

    blocks = range(1, len(design.indices))
    corrected, naive = spreads(blocks)
    if corrected <= OUT_OF_PROPORTION * naive:
        return None
    growth = []
    for j in range(len(data.latent)):
        corrected, naive = spreads(k for k in blocks if j in design.variables(k))
        growth.append(corrected - naive)
    return data.latent[int(np.argmax(growth))]


def _contrasts(fit: ModelFit, label: str) -> Array:
    """The mean row of the design with that variable at each of its deciles, (9, parameters)."""
    data = fit.data
    rows = []
    for value in np.quantile(data.values[label], np.arange(1, 10) / 10):
        moved = data.with_values(data.values | {label: np.full(data.nobs, value)})
        blocks = blocks_of(moved, moved.observed_design)
        row = np.zeros(data.size)
        row[blocks.indices[0]] = blocks.matrices[0] @ data.row_weights / data.nobs
        rows.append(row)
    return np.array(rows)
