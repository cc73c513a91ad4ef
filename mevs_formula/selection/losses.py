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
from .simpson import MAX_HALVINGS, adaptive_simpson

#: So few clusters cannot estimate a design effect, unless they outnumber the coefficients.
TOO_FEW_CLUSTERS = 4
#: For a rough point: how far its psi may be from the linear forecast and need no more evaluations.
NEARLY_STRAIGHT = 0.1
#: A direction whose sandwich is under this share of the typical one, relative to the model's, is fitted exactly.
FITTED_EXACTLY = 1e-5


class Loss(ABC):
    """A measure of how badly a point of the path fits, which the criteria use as a deviance."""

    def __init__(self, full: FullFit, coordinates: Coordinates) -> None:
        self.full = full
        self.coordinates = coordinates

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
        sampling = full.sampling
        if sampling.is_clustered and sampling.meat_rank < min(full.reported, TOO_FEW_CLUSTERS):
            raise MEVSError(
                f"{sampling.count} clusters cannot show how much the estimates vary, which selection needs to know. "
                f"Use finer groups=, or penalty=None."
            )
        # Taken now, because walking the path moves the starting point of any kernel curves.
        self.effects = DesignEffects(full, coordinates)
        self._origin = np.linalg.solve(coordinates.matrix, full.root.params)
        self._sums: dict[float, float] = {}
        self._integrals: dict[bytes, float] = {}
        self._gains: dict[tuple[float, bytes], float] = {}

    def term_weights(self) -> Array | float:
        if not (self.full.sampling.is_clustered or len(self.full.imputations) > 1):
            return 1.0
        return np.sqrt(self.effects.of_clustering())

    def at(self, point: Point, earlier: Iterable[Point]) -> float:
        points = [*earlier, point]
        known, total = self._last_known(points)
        for start, end in pairwise(points[known:]):
            # Only the drops' own sums are kept, because the last point may lie anywhere.
            self._sums[start.lam] = total
            total += self._gain(start, end)
        return self.base + total

    def _last_known(self, points: list[Point]) -> tuple[int, float]:
        """The position of the last drop whose sum of gains is known, and that sum."""
        for position in reversed(range(1, len(points) - 1)):
            lam = points[position].lam
            if lam in self._sums:
                return position, self._sums[lam]
        return 0, 0.0

    def _gain(self, start: Point, end: Point) -> float:
        """What the quasi-deviance gains between two points, over that step's design effect."""
        key = start.lam, end.gamma.tobytes()
        if key not in self._gains:
            step = end.gamma - start.gamma
            gain = self.unscaled(end) - self.unscaled(start)
            if step.any():
                self._gains[key] = gain / self._effects_for(start, end).along(step[None])
            else:
                self._gains[key] = 0.0
        return self._gains[key]

    def _effects_for(self, start: Point, end: Point) -> DesignEffects:
        """The design effects that the step between two points is judged by."""
        return self.effects

    def unscaled(self, point: Point) -> float:
        """The quasi-deviance of ``point`` from the full fit."""
        key = point.gamma.tobytes()
        if key not in self._integrals:
            self._integrals[key] = 2 * self.full.nobs * self._integral(point) if point.lam else 0.0
        return self._integrals[key]

    def _integral(self, point: Point) -> float:
        """The line integral of psi from the root to ``point``. The integrand is already known at both ends."""
        assert point.psi is not None
        back = self._origin - point.gamma
        slope = float(back @ self.effects.information @ back)
        at_end = float(point.psi @ back)
        is_nearly_straight = point.rough and abs(at_end - slope) < NEARLY_STRAIGHT * at_end
        if self.full.equations.is_linear or is_nearly_straight:
            # The integral of the parabola with that slope at the root.
            return slope / 6 + at_end / 3
        step = self.coordinates.matrix @ back
        along = self.coordinates.mixing @ back
        equations = self.full.equations
        most_halvings = MAX_HALVINGS
        if point.out_of_contention:
            # A point that no criterion could choose needs no more than its size.
            equations = equations.coarser
            most_halvings = 0

        def integrand(share: float) -> float:
            return float(equations.mean(self.full.root.params - share * step) @ along)

        return adaptive_simpson(integrand, slope, at_end, most_halvings)


class WaldLoss(Loss):
    """The Wald loss: the full fit's plus (b - full)' inv(cov) (b - full), over the terms' coefficients."""

    @cached_property
    def _root(self) -> Array:
        """R with R R' = inv(cov). Where one row fits a direction exactly, its variance is the model's."""
        full = self.full
        size = full.reported
        if full.sampling.is_clustered and full.sampling.meat_rank < size:
            raise MEVSError(
                f"{full.sampling.count} clusters cannot give a covariance for {size} coefficients, and "
                f'loss="wald" needs one. Use the default loss, or fewer terms.'
            )
        singular = MEVSError("The full model's covariance is singular, so terms cannot be ranked. Use fewer.")
        try:
            half = np.linalg.inv(positive_root(full.root.information))[:size]
            rotation = whitener(half @ half.T)
            sandwich = full.full_covariance[:size, :size]
            ratios, vectors = np.linalg.eigh(symmetric(rotation.T @ sandwich @ rotation))
        except np.linalg.LinAlgError:
            raise singular from None
        typical = np.median(ratios)
        if typical <= 0:
            raise singular
        ratios = np.where(ratios < FITTED_EXACTLY * typical, typical, ratios)
        return rotation @ vectors / np.sqrt(ratios)

    def at(self, point: Point, earlier: Iterable[Point]) -> float:
        change = self.coordinates.matrix @ point.gamma - self.full.root.params
        scaled = change[: self.full.reported] @ self._root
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
