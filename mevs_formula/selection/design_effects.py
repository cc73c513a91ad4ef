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
MAX_LEVERAGE = 0.99


def _ratios(meat: Array, information: Array, bread: Array) -> Array:
    """The eigenvalues of bread @ meat. With many terms, those of the symmetric problem are as good and far cheaper."""
    if len(meat) > MANY:
        with suppress(np.linalg.LinAlgError):
            rotation = whitener(information)
            return np.linalg.eigvalsh(rotation.T @ meat @ rotation)
    return np.linalg.eigvals(bread @ meat)


def typical_ratio(meat: Array, information: Array, bread: Array) -> float:
    return float(np.median(np.abs(_ratios(meat, information, bread))))


class DesignEffects:
    """The design effects of a full fit: d'Md / d'Hd, for the sandwich's meat M and the information H.

    Directions d are in the penalty's coordinates. Residuals miss the share of the variance that the fit absorbed,
    the direction's *leverage*, so the ratio is divided by 1 - leverage. For a mean of G clusters that is G / (G - 1).
    """

    def __init__(self, full: FullFit, coordinates: Coordinates) -> None:
        self.full, self.coordinates = full, coordinates
        self.information = coordinates.information(full.root.information)
        self.bread = inverse(self.information)
        self.df = full.df
        self.row_meat, self.meat = self._meats(full.root.params)
        self.typical = typical_ratio(self.row_meat, self.information, self.bread)

    def _meats(self, params: Array) -> tuple[Array, Array]:
        """By rows, and by any clusters."""
        full, coordinates = self.full, self.coordinates
        rows, outside = (part @ coordinates.mixing for part in (full.contributions(params), full.outside(params)))
        prior = coordinates.information(np.diag(full.prior_variance(params))) + outside.T @ outside / full.nobs
        by_rows = rows.T @ rows / full.nobs + prior
        if not full.sampling.is_clustered:
            return by_rows, by_rows
        sums = full.sampling.deviations(rows)
        return by_rows, sums.T @ sums / full.nobs + prior

    def along(self, directions: Array) -> float:
        """Pooled over the rows of ``directions``."""
        return self._ratio(directions, self.meat, self.full.sampling)

    def effective_size(self) -> float:
        """The sample size over the mean design effect of the clustering, which copying rows leaves as it is."""
        unit = np.sqrt(np.diag(self.row_meat)) + 1e-300
        by_rows, by_clusters = (meat / np.outer(unit, unit) for meat in (self.row_meat, self.meat))
        solver = np.linalg.pinv(by_rows, 1e-10, hermitian=True)
        effect = np.trace(solver @ by_clusters) / np.trace(solver @ by_rows)
        return self.full.effective_size(effect)

    def of_clustering(self) -> Array:
        """For each penalised term: its estimate's variance, over what that would be with independent rows."""
        directions = (self.bread[columns] for columns in self.coordinates.columns)
        return np.array(
            [self.along(d) / self._ratio(d, self.row_meat, IndependentRows(self.full.nobs)) for d in directions]
        )

    def _raw_ratio(self, directions: Array, meat: Array, information: float) -> float:
        """Before any allowance for leverage. ``information`` is the total along the ``directions``."""
        return float(np.sum(directions @ meat * directions)) / information

    def _ratio(self, directions: Array, meat: Array, sampling: SamplingDesign) -> float:
        total = abs(float(np.sum(directions @ self.information * directions)))
        ratio = self._raw_ratio(directions, meat, total)
        if not sampling.is_clustered and ratio > 0.7 * self.typical:
            # High leverage matters only by making the ratio small, so here the mean leverage will do.
            return ratio / max(1 - self.df / self.full.sample_size, 1 / self.full.sample_size)
        leverage = np.clip(sum(self._absorbed(d, sampling) for d in directions) / total, 0, MAX_LEVERAGE)
        # One to three rows say next to nothing of their own variance, and borrow the other directions'.
        return float(max(ratio / (1 - leverage), min(3 * leverage, 1.0) ** 2 * self.typical))

    @cached_property
    def _rows_and_row_sd(self) -> tuple[Array, float]:
        equations, params = self.full.equations, self.full.root.params
        return equations.rows(params), equations.row_sd(params)

    def _absorbed(self, direction: Array, sampling: SamplingDesign) -> float:
        """The sum over rows or clusters g of (H_g d)' inv(H) (H_g d), where the H_g add up to H."""
        full, (rows, row_sd) = self.full, self._rows_and_row_sd
        step = STEP * row_sd / np.sqrt(abs(direction @ self.information @ direction))
        moved = full.equations.rows(full.root.params + step * (self.coordinates.matrix @ direction))
        shares = sampling.totals(rows - moved) @ self.coordinates.mixing / (step * full.nobs)
        return float(np.nan_to_num(np.sum(shares @ self.bread * shares)))
