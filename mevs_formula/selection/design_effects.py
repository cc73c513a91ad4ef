"""Design effects: how much more the equations vary, along a direction, than their information would suggest."""

from contextlib import suppress
from functools import cached_property

import numpy as np

from .._arrays import Array, inverse, whitener
from ..sampling.design import SamplingDesign
from ..sampling.rows import IndependentRows
from ..solving.full_fit import FullFit
from .coordinates import Coordinates
from .homotopy import MANY

#: A step, in row SDs, for differencing the rows.
STEP = 1e-4
#: The ratio is divided by 1 - leverage, which must stay above 0.
MAX_LEVERAGE = 0.99
#: High leverage matters only by making the ratio small, so above this share of the typical one the mean will do.
ORDINARY_SHARE = 0.7
#: A direction that rests on up to so many rows has next to no estimate of its variance, and borrows the others'.
FEW_ROWS = 3
#: Directions with under this share of the largest variance have none but for rounding.
NO_VARIANCE = 1e-10


def _ratios(meat: Array, information: Array, bread: Array) -> Array:
    """The eigenvalues of bread @ meat. With many terms, those of the symmetric problem are as good and far cheaper."""
    if len(meat) > MANY:
        with suppress(np.linalg.LinAlgError):
            rotation = whitener(information)
            return np.linalg.eigvalsh(rotation.T @ meat @ rotation)
    return np.linalg.eigvals(bread @ meat)


def typical_ratio(meat: Array, information: Array, bread: Array) -> float:
    """The median design effect over the principal directions. The three matrices are (d, d)."""
    return float(np.median(np.abs(_ratios(meat, information, bread))))


class DesignEffects:
    """The design effects of a full fit: d'Md / d'Hd, for the sandwich's meat M and the information H.

    Directions d are in the penalty's coordinates. Residuals miss the share of the variance that the fit absorbed,
    the direction's *leverage*, so the ratio is divided by 1 - leverage. For a mean of G clusters that is G / (G - 1).
    """

    def __init__(self, full: FullFit, coordinates: Coordinates) -> None:
        self.full = full
        self.coordinates = coordinates
        self.information = coordinates.information(full.root.information)
        self.bread = inverse(self.information)
        self.df = full.df
        self.row_meat, self.meat = self._meats(full.root.params)
        self.typical = typical_ratio(self.row_meat, self.information, self.bread)

    def _meats(self, params: Array) -> tuple[Array, Array]:
        """The meat with the rows taken as independent and complete, and with any clusters and imputing allowed for."""
        fits = self.full.imputations
        if len(fits) == 1:
            return self._meats_of(self.full, params)
        by_rows, by_units = np.mean([self._meats_of(fit, params) for fit in fits], axis=0)
        mixing = self.coordinates.mixing
        return by_rows, by_units + mixing.T @ self.full.imputation_variance(params) @ mixing

    def _meats_of(self, full: FullFit, params: Array) -> tuple[Array, Array]:
        rows = self.coordinates.mixed(full.contributions(params))
        outside = self.coordinates.mixed(full.outside(params))
        prior = self.coordinates.information(np.diag(full.prior_variance(params)))
        # Smoothing and an external study add the same however the rows were sampled.
        common = prior + outside.T @ outside / full.nobs
        by_rows = rows.T @ rows / full.nobs + common
        if not full.sampling.is_clustered:
            return by_rows, by_rows
        sums = full.sampling.deviations(rows)
        return by_rows, sums.T @ sums / full.nobs + common

    def along(self, directions: Array) -> float:
        """The design effect, pooled over the rows of ``directions`` (k, d)."""
        return self._ratio(directions, self.meat, self.full.sampling)

    def effective_size(self) -> float:
        """The sample size over the mean design effect of the clustering, which copying rows leaves as it is."""
        unit = np.sqrt(np.diag(self.row_meat)) + 1e-300
        scales = np.outer(unit, unit)
        by_rows = self.row_meat / scales
        by_clusters = self.meat / scales
        solver = np.linalg.pinv(by_rows, NO_VARIANCE, hermitian=True)
        effect = np.trace(solver @ by_clusters) / np.trace(solver @ by_rows)
        return self.full.effective_size(effect)

    def of_clustering(self) -> Array:
        """For each penalised term: its estimate's variance, over what that would be with independent rows."""
        independent = IndependentRows(self.full.nobs)
        effects = []
        for columns in self.coordinates.columns:
            directions = self.bread[columns]
            effects.append(self.along(directions) / self._ratio(directions, self.row_meat, independent))
        return np.array(effects)

    def _raw_ratio(self, directions: Array, meat: Array, information: float) -> float:
        """The ratio before any allowance for leverage. ``information`` is the total along the ``directions``."""
        return float(np.sum(directions @ meat * directions)) / information

    def _ratio(self, directions: Array, meat: Array, sampling: SamplingDesign) -> float:
        total = abs(float(np.sum(directions @ self.information * directions)))
        ratio = self._raw_ratio(directions, meat, total)
        if not sampling.is_clustered and ratio > ORDINARY_SHARE * self.typical:
            size = self.full.sample_size
            return ratio / max(1 - self.df / size, 1 / size)
        absorbed = sum(self._absorbed(direction, sampling) for direction in directions)
        leverage = np.clip(absorbed / total, 0, MAX_LEVERAGE)
        borrowed = min(FEW_ROWS * leverage, 1.0) ** 2 * self.typical
        return float(max(ratio / (1 - leverage), borrowed))

    @cached_property
    def _rows_and_row_sd(self) -> tuple[Array, float]:
        equations = self.full.equations
        params = self.full.root.params
        return equations.rows(params), equations.row_sd(params)

    def _absorbed(self, direction: Array, sampling: SamplingDesign) -> float:
        """The sum over rows or clusters g of (H_g d)' inv(H) (H_g d), where the H_g add up to H."""
        full = self.full
        rows, row_sd = self._rows_and_row_sd
        step = STEP * row_sd / np.sqrt(abs(direction @ self.information @ direction))
        moved = full.equations.rows(full.root.params + step * (self.coordinates.matrix @ direction))
        shares = sampling.totals(rows - moved) @ self.coordinates.mixing / (step * full.nobs)
        return float(np.nan_to_num(np.sum(shares @ self.bread * shares)))
