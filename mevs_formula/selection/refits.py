"""A path whose sets of terms are judged, and reported, without the penalty."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._arrays import Array
from ..exceptions import NoRootError
from .losses import QuasiLoss
from .path import Point
from .penalised import PenalisedPath


def refit_of(path: PenalisedPath, kept: Array, near: Point) -> Point:
    """The root with only the ``kept`` coordinates, as a point at the lambda of ``near``."""
    full, coordinates = path.full, path.coordinates
    params, _, _ = full.restricted(kept[: full.reported])
    gamma = np.linalg.solve(coordinates.matrix, params) * kept
    return Point(near.lam, gamma, 0 * near.weights, full.equations.mean(params) @ coordinates.mixing)


def deviance_of_refit(path: PenalisedPath, kept: Array) -> float:
    """The quasi-deviance of the ``kept`` coefficients' refit from the full fit, by way of the larger models' drops."""
    unreported = len(path.full.root.params) - len(kept)
    kept = np.append(kept, np.ones(unreported, dtype=bool))
    larger: list[Point] = []
    for drop in path.each_drop():
        if not drop.converged:
            continue
        if path.coordinates.active(drop.gamma).sum() <= kept.sum():
            break
        larger.append(drop)
    refit = refit_of(path, kept, replace(larger[-1], lam=np.inf))
    loss = path.loss
    if path.refits or not isinstance(loss, QuasiLoss):
        loss = QuasiLoss(path.full, path.coordinates)
    return loss.at(refit, larger) - loss.base


class RefittedPath(PenalisedPath):
    """The path on which each set of terms is scored and reported by its refit.

    The lambda that drops a term that looks strong by chance also shrinks real effects, and would make a criterion
    keep that term.
    """

    refits = True

    @cached_property
    def _refit_by_set(self) -> dict[bytes, Point]:
        return {}

    def point_at(self, lam: float) -> Point:
        return self._refitted(super().point_at(lam))

    def _drops_below(self, lam: float) -> Iterator[Point]:
        refitted = map(self._refitted, super()._drops_below(lam))
        return (point for point in refitted if point.converged)

    def _refitted(self, point: Point) -> Point:
        if not point.converged:
            return point
        kept = self.coordinates.active(point.gamma)
        key = kept.tobytes()
        if key not in self._refit_by_set:
            try:
                self._refit_by_set[key] = refit_of(self, kept, point)
            except NoRootError:
                self._refit_by_set[key] = Point(point.lam, point.gamma, 0 * point.weights, None)
        return replace(self._refit_by_set[key], lam=point.lam)
