"""Losses: how badly a point of the path fits, on the scale of a deviance."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import cached_property
from itertools import pairwise

import numpy as np

from .._arrays import Array, positive_root, symmetric, whitener
from ..exceptions import MEVSError
from ..solving.full_fit import FullFit
from .coordinates import Coordinates
from .design_effects import DesignEffects
from .path import Point

#: Simpson's rule is accepted where it is this close to the trapezoid's, which leaves a far smaller error.
AGREEMENT, MAX_HALVINGS = 0.02, 6
TOO_FEW_CLUSTERS = 4
#: For a rough point: how far its psi may be from the linear forecast and need no more evaluations.
NEARLY_STRAIGHT = 0.1


class Loss(ABC):
    """A measure of how badly a point of the path fits, which the criteria use as a deviance."""

    def __init__(self, full: FullFit, coordinates: Coordinates) -> None:
        self.full, self.coordinates = full, coordinates

    @classmethod
    def unpenalised(cls, full: FullFit) -> float:
        """The loss of the full fit."""
        return full.base_loss()

    @cached_property
    def sample_size(self) -> float:
        """The criteria's n."""
        if not self.full.sampling.is_clustered:
            return self.full.sample_size
        # GCV is undefined once the degrees of freedom reach n.
        least = min(2 * self.full.df, self.full.sample_size)
        return max(self.effects.effective_size(), least)

    @cached_property
    def effects(self) -> DesignEffects:
        return DesignEffects(self.full, self.coordinates)

    @cached_property
    def base(self) -> float:
        """The full fit's loss, for a sample of that size."""
        return self.full.base_loss(self.sample_size)

    def term_weights(self) -> Array | float:
        """What the loss multiplies each penalised term's lambda by."""
        return 1.0

    @abstractmethod
    def at(self, point: Point, earlier: Iterable[Point]) -> float:
        """``earlier`` are the path's drops below ``point``, the unpenalised root first."""


class QuasiLoss(Loss):
    """The quasi-deviance of Hanfelt and Liang (1995): 2n times the line integral of mean(psi).

    It is taken on the straight line from the full fit. What it gains from each drop to the next is divided
    by that step's design effect. With no error and a canonical link, the integral is the difference in deviance.
    """

    def __init__(self, full: FullFit, coordinates: Coordinates) -> None:
        super().__init__(full, coordinates)
        if full.sampling.is_clustered and (count := full.sampling.count) <= min(full.reported, TOO_FEW_CLUSTERS):
            raise MEVSError(
                f"{count} clusters cannot show how much the estimates vary, which selection needs to know. "
                f"Use finer groups=, or penalty=None."
            )
        # Taken now, because walking the path moves the starting point of any kernel curves.
        self.effects = DesignEffects(full, coordinates)
        self._origin = np.linalg.solve(coordinates.matrix, full.root.params)
        self._sums: dict[float, float] = {}
        self._integrals: dict[bytes, float] = {}
        self._gains: dict[tuple[float, bytes], float] = {}

    def term_weights(self) -> Array | float:
        if not self.full.sampling.is_clustered:
            return 1.0
        return np.sqrt(self.effects.of_clustering())

    def at(self, point: Point, earlier: Iterable[Point]) -> float:
        points = [*earlier, point]
        known = next((k for k in range(len(points) - 2, 0, -1) if points[k].lam in self._sums), 0)
        total = self._sums.get(points[known].lam, 0.0) if known else 0.0
        for start, end in pairwise(points[known:]):
            # Only the drops' own sums are kept, because the last point may lie anywhere.
            self._sums[start.lam] = total
            total += self._gain(start, end)
        return self.base + total

    def _gain(self, start: Point, end: Point) -> float:
        if (key := (start.lam, end.gamma.tobytes())) not in self._gains:
            step, gain = end.gamma - start.gamma, self.unscaled(end) - self.unscaled(start)
            self._gains[key] = gain / self._effects_for(start, end).along(step[None]) if step.any() else 0.0
        return self._gains[key]

    def _effects_for(self, start: Point, end: Point) -> DesignEffects:
        """Those that the step between two points is judged by."""
        return self.effects

    def unscaled(self, point: Point) -> float:
        """The quasi-deviance of ``point`` from the full fit."""
        if (key := point.gamma.tobytes()) not in self._integrals:
            self._integrals[key] = 2 * self.full.nobs * self._integral(point) if point.lam else 0.0
        return self._integrals[key]

    def _integral(self, point: Point) -> float:
        """By adaptive Simpson's rule, since psi is already known at both ends."""
        assert point.psi is not None
        back = self._origin - point.gamma
        first_information, last = float(back @ self.effects.information @ back), float(point.psi @ back)
        if self.full.equations.is_linear or (point.rough and abs(last - first_information) < NEARLY_STRAIGHT * last):
            # The integral of the parabola with that slope at the root.
            return first_information / 6 + last / 3
        root, step, along = self.full.root.params, self.coordinates.matrix @ back, self.coordinates.mixing @ back
        # A point that no criterion could choose needs no more than its size.
        equations = self.full.equations.coarser if point.out_of_contention else self.full.equations
        most = 0 if point.out_of_contention else MAX_HALVINGS

        def integral(low: float, high: float, first: float, last: float, halvings: int) -> float:
            centre = (low + high) / 2
            middle = float(equations.mean(root - centre * step) @ along)
            trapezoid, simpson = (first + last) / 2, (first + 4 * middle + last) / 6
            if not np.isfinite(middle):
                return (high - low) * trapezoid
            size = max(abs(first), abs(last))
            # An S-shaped integrand can look straight at three points, but not in its slope at the root too.
            straight = halvings > 0 or abs(4 * middle - last - first_information) <= 5 * AGREEMENT * size
            if (straight and abs(simpson - trapezoid) <= AGREEMENT * size / 2) or halvings == most:
                return (high - low) * simpson
            return integral(low, centre, first, middle, halvings + 1) + integral(
                centre, high, middle, last, halvings + 1
            )

        return integral(0.0, 1.0, 0.0, last, 0)


class WaldLoss(Loss):
    """The Wald loss: the full fit's plus (b - full)' inv(cov) (b - full), over the terms' coefficients."""

    @cached_property
    def _root(self) -> Array:
        """R with R R' = inv(cov). Where one row fits a direction exactly, its variance is the model's."""
        full, size = self.full, self.full.reported
        if full.sampling.is_clustered and full.sampling.count <= size:
            raise MEVSError(
                f"{full.sampling.count} clusters cannot give a covariance for {size} coefficients, and "
                f'loss="wald" needs one. Use the default loss, or fewer terms.'
            )
        singular = MEVSError("The full model's covariance is singular, so terms cannot be ranked. Use fewer.")
        try:
            half = np.linalg.inv(positive_root(full.root.information))[:size]
            rotation = whitener(half @ half.T)
            ratios, vectors = np.linalg.eigh(symmetric(rotation.T @ full.full_covariance[:size, :size] @ rotation))
        except np.linalg.LinAlgError:
            raise singular from None
        if (typical := np.median(ratios)) <= 0:
            raise singular
        return rotation @ vectors / np.sqrt(np.where(ratios < 1e-5 * typical, typical, ratios))

    def at(self, point: Point, earlier: Iterable[Point]) -> float:
        scaled = (self.coordinates.matrix @ point.gamma - self.full.root.params)[: self.full.reported] @ self._root
        return self.base + float(scaled @ scaled)


class PluginLoss(Loss):
    """The paper's loss (section 4.1): the deviance with the observed values in place of the true ones."""

    @classmethod
    def unpenalised(cls, full: FullFit) -> float:
        return full.plugin_loss(full.root.params)

    @cached_property
    def sample_size(self) -> float:
        """This deviance takes the rows as independent."""
        return self.full.sample_size

    def at(self, point: Point, earlier: Iterable[Point]) -> float:
        return self.full.plugin_loss(self.coordinates.matrix @ point.gamma)


LOSSES: dict[str, type[Loss]] = {"quasi": QuasiLoss, "wald": WaldLoss, "plugin": PluginLoss}
