"""Error in a true value that is seen through several indicators, each on a scale of its own."""

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array, condensed
from ..exceptions import MEVSError, listed
from .classical import ClassicalError
from .continuous import ContinuousError, EstimatedQuantity
from .laws import as_law
from .learning.item_checks import FEWEST_ITEMS, item_cautions
from .learning.one_factor import LOADINGS, OFFSETS, VARIANCES, Items, NoFactorError, OneFactor
from .learning.study import Readings

#: An item's three parameters need at least so many rows in which another item was read too.
FEWEST_ROWS = 10
#: Two items whose correlation is within this of 1 are copies.
IDENTICAL = 1e-10
#: The summary lists the parameters of at most so many items.
MOST_DESCRIBED = 12


class ItemsError(ClassicalError):
    """The error of a factor score: item j is offset_j + loading_j X + an independent error, and X is in item 1's units.

    A row's Bartlett score, from whichever items it has, is X plus a classical error. So every method can use it.
    """

    KIND = "items"

    @classmethod
    def read(cls, readings: Readings) -> ContinuousError | None:
        if readings.kind is not cls:
            return None
        _check_declaration(readings)
        try:
            return cls.recast(_scored(readings, _Scale.fitted(readings)))
        except NoFactorError:
            raise MEVSError(
                f"The items of {readings.label} determine no one true value: at least {FEWEST_ITEMS} of them must be "
                f"clearly correlated with each other. Add items or rows, or state one item's reliability=."
            ) from None

    def assuming(self, variance: float) -> ContinuousError:
        """The scores still rest on estimated loadings and offsets."""
        of_scores = tuple(replace(estimate, on_variances=0.0) for estimate in self.estimates)
        return replace(super().assuming(variance), estimates=of_scores)


def _check_declaration(readings: Readings) -> None:
    label = readings.label
    others = [f"{name}=" for name in readings.arguments if name != "kind"]
    if others:
        raise MEVSError(
            f'kind="items" learns the error of {label} from one row of items for each true value, and cannot use '
            f"{listed(others)}. Drop that, or drop kind=."
        )
    if len(readings.values) < FEWEST_ITEMS:
        raise MEVSError(
            f'kind="items" needs {FEWEST_ITEMS} or more items to tell loadings from errors, and {label} has '
            f"{len(readings.values)}. For two in one unit write me(cbind(a, b)); otherwise me(a, instrument=b)."
        )
    is_read = np.isfinite(readings.values)
    shared = is_read & (is_read.sum(axis=0) > 1)
    for number, (values, rows) in enumerate(zip(readings.values, shared), 1):
        if rows.sum() < FEWEST_ROWS:
            raise MEVSError(
                f"Item {number} of {label} was read beside another in {rows.sum()} rows, and its loading needs "
                f"{FEWEST_ROWS}. Drop it, or supply more rows."
            )
        if not np.ptp(values[rows]):
            raise MEVSError(f"Item {number} of {label} is constant. Drop it.")
    _refuse_copies(label, readings.values)


@np.errstate(all="ignore")
def _refuse_copies(label: str, values: Array) -> None:
    for j, k in zip(*np.triu_indices(len(values), 1)):
        rows = np.isfinite(values[j] + values[k])
        if rows.sum() >= FEWEST_ROWS and abs(np.corrcoef(values[j, rows], values[k, rows])[0, 1]) > 1 - IDENTICAL:
            raise MEVSError(f"Items {j + 1} and {k + 1} of {label} are copies of each other, but for units. Drop one.")


@dataclass(frozen=True)
class _Scale:
    """The fitted factor of the standardised items, with the items' means and SDs, which lead back to their units."""

    factor: OneFactor
    means: Array
    sds: Array

    @classmethod
    def fitted(cls, readings: Readings) -> "_Scale":
        weights = readings.study.weights
        is_read = np.isfinite(readings.values)
        totals = is_read @ weights
        means = np.where(is_read, readings.values, 0.0) @ weights / totals
        deviations = np.where(is_read, readings.values - means[:, None], 0.0)
        sds = np.sqrt(deviations**2 @ weights / totals)
        items = Items(deviations / sds[:, None], is_read, weights / weights.sum())
        return cls(OneFactor.fitted(items), means, sds)

    def _origin_and_unit(self, params: Array) -> tuple[float, float]:
        """The first item's mean where the factor is 0, and its rise with one unit of the factor."""
        return self.means[0] + self.sds[0] * params[OFFSETS, 0], self.sds[0] * params[LOADINGS, 0]

    def scores(self, params: Array) -> Array:
        """The rows' scores above their error variances, (2, rows), in the first item's units."""
        origin, unit = self._origin_and_unit(params)
        scored = self.factor.items.scored(params)
        return np.array([origin + unit * scored.scores, unit**2 * scored.variances])

    def loadings(self, params: Array) -> Array:
        """Each item's rise with one unit of the true value."""
        _, unit = self._origin_and_unit(params)
        return self.sds * params[LOADINGS] / unit

    def offsets(self, params: Array) -> Array:
        """Each item's mean where the true value is 0."""
        origin, _ = self._origin_and_unit(params)
        return self.means + self.sds * params[OFFSETS] - self.loadings(params) * origin

    def item_variances(self, params: Array) -> Array:
        """Each item's error variance, in its own units."""
        return self.sds**2 * params[VARIANCES]

    def variance(self, params: Array) -> Array:
        """The error variance of the score of a row that has every item."""
        return 1 / np.sum(self.loadings(params) ** 2 / self.item_variances(params))


def _scored(readings: Readings, scale: _Scale) -> ClassicalError:
    """The error of the main rows' scores, with each of the factor's parameters as an estimated quantity."""
    nobs = readings.study.nobs
    factor = scale.factor
    observed, variances = scale.scores(factor.params)[:, :nobs]
    variance = float(scale.variance(factor.params))
    influences = nobs * factor.errors
    estimates = []
    for influence, (on_observed, on_variances) in zip(influences, factor.rates(scale.scores)[:, :, :nobs]):
        # A large change moves a score by the scores' SD, or doubles a variance.
        size = max(np.abs(on_observed).max() / observed.std(), np.abs(on_variances / variances).max())
        if size:
            estimates.append(EstimatedQuantity(influence * size, on_observed / size, condensed(on_variances / size)))
    return ClassicalError(
        readings.label,
        "items",
        observed,
        variance,
        as_law("normal", readings.label),
        multipliers=condensed(variances / variance),
        influence=factor.rates(scale.variance) @ influences,
        estimates=tuple(estimates),
        cautions=item_cautions(readings, factor),
        design=_describe(readings, scale),
    )


def _describe(readings: Readings, scale: _Scale) -> str:
    def figures(values: Array) -> str:
        return listed([f"{value:.4g}" for value in values], MOST_DESCRIBED)

    params = scale.factor.params
    offsets = scale.offsets(params)
    offsets[0] = 0.0
    said = (
        f"{len(readings.values)} items, in the first's units. Loadings: {figures(scale.loadings(params))}. Offsets: "
        f"{figures(offsets)}. Error variances: {figures(scale.item_variances(params))}. The table describes their "
        f"weighted score"
    )
    lacking = np.isnan(readings.values[:, : readings.study.nobs]).any(axis=0).sum()
    if lacking:
        return f"{said}, with the variance of a row that has them all; {lacking} rows lack some."
    return f"{said}."
