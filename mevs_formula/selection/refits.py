"""A path whose sets of terms are judged, and reported, without the penalty."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ..exceptions import NoRootError
from ..solving.full_fit import FullFit
from .coordinates import Coordinates
from .losses import Loss, QuasiLoss
from .options import Options
from .path import Point
from .selector import Selector
from .terms import Terms


class RefitSelector(Selector):
    """A selector for the best of very many terms.

    Some of those look strong by chance. The lambda that drops them also shrinks real effects, and would make a
    criterion keep them.
    """

    def __init__(self, full: FullFit, terms: Terms, options: Options, tick: Callable[[], None]) -> None:
        super().__init__(full, terms, options, tick)
        self._refits: dict[bytes, Point] = {}

    def _new_loss(self, coordinates: Coordinates) -> Loss:
        if isinstance(loss := super()._new_loss(coordinates), QuasiLoss):
            loss.of_refits = True
        return loss

    def point_at(self, lam: float) -> Point:
        return self._refitted(super().point_at(lam))

    def _drops_below(self, lam: float) -> Iterator[Point]:
        return (point for point in map(self._refitted, super()._drops_below(lam)) if point.converged)

    def _refitted(self, point: Point) -> Point:
        assert self.solver
        if not point.converged:
            return point
        coordinates, full = self.solver.coordinates, self.full
        kept = coordinates.active(point.gamma)
        if (key := kept.tobytes()) not in self._refits:
            try:
                params = full.restricted(kept[: full.reported])[0]
                gamma = np.linalg.solve(coordinates.matrix, params) * kept
                psi = full.equations.mean(params) @ coordinates.mixing
            except NoRootError:
                gamma, psi = point.gamma, None
            self._refits[key] = Point(point.lam, gamma, 0 * point.weights, psi)
        return replace(self._refits[key], lam=point.lam)
