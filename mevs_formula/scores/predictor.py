"""The linear predictor as a function of the true values.

True values x are (variables, rows or 1, points); a middle axis of 1 means the same points for every row.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._arrays import Array, Rows

EVERY_ROW = slice(None)


class Surface(ABC):
    """The predictor at fixed points."""

    @abstractmethod
    def evaluate(self, c: Array) -> tuple[Array, Array]:
        """eta (rows, points) and its gradient in c, (K, rows or 1, points)."""

    @abstractmethod
    def pick(self, index: Array) -> "Surface":
        """From shared points, each row's own selection ``index`` (rows, points)."""

    def curvature(self, c: Array, weights: Array) -> Array | float:
        """eta's second derivative in c, summed over the points with ``weights``: (K, K, rows), or 0."""
        return 0.0


class Predictor(ABC):
    """The linear predictor eta, as a function of the true values and the local coefficients."""

    size: int

    @abstractmethod
    def at(self, x: Array, rows: Rows) -> Surface: ...

    @abstractmethod
    def units(self, c: Array, observed: Array) -> Array:
        """R such that a unit change in any coordinate of R c moves eta by about 1."""

    def is_shared(self, c: Array, observed: Array) -> bool:
        """Whether rows differ only through c, as they do unless x meets an exact column inside a function."""
        return self.at(observed[:, :1], slice(2)).evaluate(c[:, :2])[1].shape[1] == 1


@dataclass(frozen=True)
class _Basis(Surface):
    """A linear predictor's functions h at fixed points."""

    h: Array

    def evaluate(self, c: Array) -> tuple[Array, Array]:
        eta = c.T @ self.h[:, 0] if self.h.shape[1] == 1 else np.einsum("kr,krj->rj", c, self.h)
        return eta, self.h

    def pick(self, index: Array) -> Surface:
        return _Basis(self.h[:, 0].take(index, axis=1))


@dataclass(frozen=True)
class LinearPredictor(Predictor):
    """A predictor that is linear in its coefficients: eta = c'h(x), with h_0 = 1."""

    size: int
    functions: Callable[[Array, Rows, list[int] | None], Array]

    def at(self, x: Array, rows: Rows) -> Surface:
        return _Basis(self.functions(x, rows, None))

    def units(self, c: Array, observed: Array) -> Array:
        h = self.functions(observed, EVERY_ROW, None)[1:, :, 0]
        # Coefficients that differ between rows go first, so that the others stay constant in R c.
        order = np.argsort(np.ptp(c[1:], axis=1) == 0, kind="stable")
        units = np.zeros((self.size, self.size))
        units[0] = np.append(1.0, h.mean(axis=1))
        if len(h):
            covariance = np.atleast_2d(np.cov(h[order]))
            ridge = 1e-10 * np.diag(np.diag(covariance)) + 1e-200 * np.eye(len(h))
            units[1:, 1 + order] = np.linalg.cholesky(covariance + ridge).T
        return units


@dataclass(frozen=True)
class NonlinearPredictor(Predictor):
    """A nonlinear mean: eta = c_0 + f(x; c_1, c_2, ...), where c_1, c_2, ... are the same in every row."""

    size: int
    function: Callable[[Array, Rows, Array], Array]
    #: Each parameter's order of magnitude, for numerical derivatives.
    magnitudes: Array

    def at(self, x: Array, rows: Rows) -> Surface:
        return _Curve(self, x, rows)

    def units(self, c: Array, observed: Array) -> Array:
        gradient = self.at(observed, EVERY_ROW).evaluate(c)[1]
        size = np.sqrt(np.nanmean(gradient**2, axis=(1, 2)))
        return np.diag(np.where(size > 0, size, 1.0))


@dataclass(frozen=True)
class _Curve(Surface):
    """A nonlinear predictor at fixed points."""

    predictor: NonlinearPredictor
    x: Array
    rows: Rows

    def evaluate(self, c: Array) -> tuple[Array, Array]:
        def at(parameters: Array) -> Array:
            return self.predictor.function(self.x, self.rows, parameters)

        parameters = c[1:, 0]
        value = at(parameters)
        steps = 1e-5 * np.maximum(np.abs(parameters), self.predictor.magnitudes)
        gradient = [(at(parameters + step) - at(parameters - step)) / (2 * step.sum()) for step in np.diag(steps)]
        return c[0][:, None] + value, np.array([np.ones_like(value), *gradient])

    def curvature(self, c: Array, weights: Array) -> Array:
        steps = np.diag(np.append(0.0, 1e-3 * np.maximum(np.abs(c[1:, 0]), self.predictor.magnitudes)))[1:, :, None]
        rates = [(self.evaluate(c + step)[1] - self.evaluate(c - step)[1]) / (2 * step.sum()) for step in steps]
        return (np.array([0 * rates[0], *rates]) * weights).sum(axis=3)

    def pick(self, index: Array) -> Surface:
        return _Picked(self, index)


@dataclass(frozen=True)
class _Picked(Surface):
    """Each row's own selection from the points of a shared ``_Curve``."""

    shared: _Curve
    index: Array

    def evaluate(self, c: Array) -> tuple[Array, Array]:
        eta, gradient = self.shared.evaluate(np.append(0.0, c[1:, 0])[:, None])
        return c[0][:, None] + eta[0].take(self.index), gradient[:, 0].take(self.index, axis=1)

    def pick(self, index: Array) -> Surface:
        return _Picked(self.shared, np.take_along_axis(self.index, index, axis=1))
