"""Checks that a set of items measure one thing, and nothing else that the model is about."""

import numpy as np
from scipy import stats

from ..._arrays import Array
from .one_factor import LOADINGS, OneFactor
from .study import STRICT_ALARM, Readings, Study

#: So many items fit one factor exactly, and fewer do not determine it.
FEWEST_ITEMS = 3
#: A loading within this many SEs of 0 is too uncertain to divide by.
CLEAR_LOADING = 3
#: In fewer rows than this, a mean of products is too far from normal to test at a strict level.
FEWEST_TO_TEST = 50


def item_cautions(readings: Readings, factor: OneFactor) -> tuple[str, ...]:
    """All that the fitted model has to warn of."""
    label = readings.label
    cautions = _weak_items(readings, factor)
    if factor.is_at_bound.any():
        cautions.append(
            f"Item {factor.is_at_bound.argmax() + 1} of {label} would have an error variance of 0 or less, so it is "
            f"taken as all but exact, and little is corrected. The rows may be too few, or it may share an error "
            f"with another item, as a total does. See sensitivity()."
        )
    if cautions:
        return tuple(cautions)
    return (*_shared_errors(readings, factor), *_direct_effects(readings, factor))


def _standard_errors(study: Study, errors: Array) -> Array:
    """The SEs of estimates whose errors are the sums of these rows' parts, (estimates, rows)."""
    return np.array([study.standard_error(study.nobs * parts) for parts in errors])


def _weak_items(readings: Readings, factor: OneFactor) -> list[str]:
    errors = factor.rates(lambda params: params[LOADINGS]).T @ factor.errors
    is_clear = np.abs(factor.params[LOADINGS]) > CLEAR_LOADING * _standard_errors(readings.study, errors)
    if is_clear.sum() < FEWEST_ITEMS:
        return [
            f"Fewer than {FEWEST_ITEMS} items of {readings.label} clearly move with the others, so its error is barely "
            f"determined and the intervals are unreliable. Add items, or state one item's reliability=."
        ]
    if not is_clear[0]:
        return [
            f"The first item of {readings.label} sets its units, and hardly moves with the others, so the intervals "
            f"are unreliable. Put a stronger item first."
        ]
    return []


def _clearest(study: Study, factor: OneFactor, products: Array, rates: Array) -> int | None:
    """Which of the ``products`` (k, rows) has a mean furthest from 0, if that is beyond chance.

    ``rates`` (free, k) are their means' derivatives in the parameters, whose estimation the test allows for.
    """
    shares = factor.items.shares
    means = products @ shares
    errors = (products - means[:, None]) * shares + rates.T @ factor.errors
    statistics = np.abs(means) / (_standard_errors(study, errors) + 1e-300)
    statistics[np.count_nonzero(products, axis=1) < FEWEST_TO_TEST] = 0
    df = max(study.sampling.residual_df(1), 1)
    if statistics.max() < stats.t.isf(STRICT_ALARM / (2 * len(means)), df):
        return None
    return int(statistics.argmax())


def _shared_errors(readings: Readings, factor: OneFactor) -> list[str]:
    """A caution if two items' residuals are correlated otherwise than the scoring makes them."""
    items = factor.items
    if len(items.values) == FEWEST_ITEMS:
        return []
    first, second = np.triu_indices(len(items.values), 1)

    def mean_products(params: Array) -> Array:
        scored = items.scored(params)
        seen = (scored.residuals * items.shares) @ scored.residuals.T
        by_scoring = (scored.pulls * scored.variances * items.shares) @ scored.pulls.T
        return (seen + by_scoring)[first, second]

    scored = factor.scored
    products = scored.residuals[first] * scored.residuals[second]
    products += scored.pulls[first] * scored.pulls[second] * scored.variances
    pair = _clearest(readings.study, factor, products, factor.rates(mean_products))
    if pair is None:
        return []
    return [
        f"The items of {readings.label} do not measure just one thing: their errors are correlated, most clearly those "
        f"of items {first[pair] + 1} and {second[pair] + 1}. That biases the correction. Drop or average items that "
        f"share an error."
    ]


def _direct_effects(readings: Readings, factor: OneFactor) -> list[str]:
    """A caution if some item's residual is related to the response."""
    study = readings.study
    items = factor.items
    response = np.zeros(len(study.weights))
    response[: study.nobs] = stats.rankdata(study.response[-1])
    response = study.centred(response, study.is_main)

    def mean_products(params: Array) -> Array:
        return items.scored(params).residuals @ (response * items.shares)

    item = _clearest(study, factor, factor.scored.residuals * response, factor.rates(mean_products))
    if item is None:
        return []
    return [
        f"The items of {readings.label} are related to the response otherwise than through their one true value, most "
        f"clearly item {item + 1}. That biases the correction. Drop that item, or enter it as a term of its own."
    ]
