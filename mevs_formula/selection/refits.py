"""A path whose sets of terms are judged, and reported, without the penalty."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from .._arrays import Array
from ..exceptions import NoRootError
from ..solving.full_fit import FullFit
from .coordinates import Coordinates
from .losses import Loss, QuasiLoss
from .options import Options
from .path import Point
from .selector import Selector
from .terms import Terms


def refit_of(full: FullFit, coordinates: Coordinates, kept: Array, near: Point) -> Point:
    """The root with only the ``kept`` coordinates, as a point at the lambda of ``near``."""
    params = full.restricted(kept[: full.reported])[0]
    gamma = np.linalg.solve(coordinates.matrix, params) * kept
    return Point(near.lam, gamma, 0 * near.weights, full.equations.mean(params) @ coordinates.mixing)


def deviance_of_refit(selector: Selector, kept: Array) -> float:
    """The quasi-deviance of the ``kept`` coefficients' refit from the full fit, by way of the larger models' drops."""
    assert selector.solver
    full, coordinates = selector.full, selector.solver.coordinates
    kept = np.append(kept, np.ones(len(full.root.params) - len(kept), dtype=bool))
    larger: list[Point] = []
    for drop in selector.each_drop():
        if drop.converged and coordinates.active(drop.gamma).sum() <= kept.sum():
            break
        if drop.converged:
            larger.append(drop)
    refit = refit_of(full, coordinates, kept, replace(larger[-1], lam=np.inf))
    loss = (
        selector.loss if isinstance(selector.loss, QuasiLoss) and not selector.refits else QuasiLoss(full, coordinates)
    )
    return loss.at(refit, larger) - loss.base


def selector_for(full: FullFit, terms: Terms, options: Options, tick: Callable[[], None]) -> Selector:
    return (RefitSelector if options.relax else Selector)(full, terms, options, tick)


class RefitSelector(Selector):
    """A selector that scores and reports each set of terms by its refit.

    The lambda that drops a term that looks strong by chance also shrinks real effects, and would make a criterion
    keep that term.
    """

    refits = True

    def __init__(self, full: FullFit, terms: Terms, options: Options, tick: Callable[[], None]) -> None:
        super().__init__(full, terms, options, tick)
        self._refits: dict[bytes, Point] = {}

    def point_at(self, lam: float) -> Point:
        return self._refitted(super().point_at(lam))

    def _drops_below(self, lam: float) -> Iterator[Point]:
        return (point for point in map(self._refitted, super()._drops_below(lam)) if point.converged)

    def _refitted(self, point: Point) -> Point:
        assert self.solver
        if not point.converged:
            return point
        kept = self.solver.coordinates.active(point.gamma)
        if (key := kept.tobytes()) not in self._refits:
            try:
                self._refits[key] = refit_of(self.full, self.solver.coordinates, kept, point)
            except NoRootError:
                self._refits[key] = Point(point.lam, point.gamma, 0 * point.weights, None)
        return replace(self._refits[key], lam=point.lam)


class ScreenedSelector(RefitSelector):
    """A selector for the best of very many terms, whose full fit is too far off to judge the others by."""

    def _new_loss(self, coordinates: Coordinates) -> Loss:
        if isinstance(loss := super()._new_loss(coordinates), QuasiLoss):
            loss.of_refits = True
        return loss
