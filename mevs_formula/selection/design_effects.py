"""Design effects: how much more the equations vary, along a direction, than their slope would suggest."""

from functools import cached_property

import numpy as np

from .._arrays import Array, inverse
from .coordinates import Coordinates
from .full import FullFit
from .sandwich import cluster_sums

#: A step, in row SDs, for differencing the rows.
STEP = 1e-4
MAX_LEVERAGE = 0.99


class DesignEffects:
    """d'Md / d'Hd for the sandwich's meat M and the slope H, both at the full fit and in the penalty's coordinates.

    Residuals miss the share of the variance that the fit absorbed, the direction's *leverage*, so the
    ratio is divided by 1 - leverage. For a mean over G clusters that is the usual G / (G - 1).
    """

    def __init__(self, full: FullFit, coordinates: Coordinates) -> None:
        self.full, self.coordinates = full, coordinates
        self.slope = coordinates.slope(full.root.slope)
        self.bread = inverse(self.slope)
        rows = full.contributions(full.root.params) @ coordinates.mixing
        prior = coordinates.slope(np.diag(full.prior_variance(full.root.params)))
        self.row_meat = self.meat = rows.T @ rows / full.nobs + prior
        if full.clusters is not None:
            sums = cluster_sums(rows, full.clusters)
            self.meat = sums.T @ sums / full.nobs + prior
        self.typical = float(np.median(np.abs(np.linalg.eigvals(self.bread @ self.row_meat))))

    def along(self, directions: Array) -> float:
        """Pooled over the rows of ``directions``."""
        return self._ratio(directions, self.meat, self.full.clusters)

    def of_clustering(self) -> Array:
        """For each penalised term: its estimate's variance, over what that would be with independent rows."""
        directions = (self.bread[columns] for columns in self.coordinates.columns)
        return np.array([self.along(d) / self._ratio(d, self.row_meat, None) for d in directions])

    def _ratio(self, directions: Array, meat: Array, clusters: Array | None) -> float:
        information = abs(float(np.sum(directions @ self.slope * directions)))
        ratio = float(np.sum(directions @ meat * directions)) / information
        if clusters is None and ratio > 0.7 * self.typical:
            # High leverage matters only by making the ratio small, so here the mean leverage will do.
            return ratio / (1 - self.full.df / self.full.nobs)
        leverage = np.clip(sum(self._absorbed(d, clusters) for d in directions) / information, 0, MAX_LEVERAGE)
        # One to three rows say next to nothing of their own variance, and borrow the other directions'.
        return float(max(ratio / (1 - leverage), min(3 * leverage, 1.0) ** 2 * self.typical))

    @cached_property
    def _rows_and_spread(self) -> tuple[Array, float]:
        equations, params = self.full.equations, self.full.root.params
        return equations.rows(params), equations.spread(params)

    def _absorbed(self, direction: Array, clusters: Array | None) -> float:
        """The sum over rows or clusters g of (H_g d)' inv(H) (H_g d), where the H_g add up to H."""
        full, (rows, spread) = self.full, self._rows_and_spread
        step = STEP * spread / np.sqrt(abs(direction @ self.slope @ direction))
        moved = full.equations.rows(full.root.params + step * (self.coordinates.matrix @ direction))
        shares = cluster_sums(rows - moved, clusters) @ self.coordinates.mixing / (step * full.nobs)
        return float(np.nan_to_num(np.sum(shares @ self.bread * shares)))
