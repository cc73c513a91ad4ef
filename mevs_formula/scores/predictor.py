"""The linear predictor as a function of the true values.

True values x are (variables, rows or 1, points); a middle axis of 1 means the same points for every row.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._arrays import Array, Rows

EVERY_ROW = slice(None)
#: Steps for a nonlinear mean's first and second differences, as shares of each parameter's size. The second is longer
#: because it magnifies rounding error more.
GRADIENT_STEP = 1e-5
CURVATURE_STEP = 1e-3


class Surface(ABC):
    """The predictor at fixed points."""

    @abstractmethod
    def evaluate(self, c: Array) -> tuple[Array, Array]:
        """eta (rows, points) and its gradient in c, (K, rows or 1, points)."""

    @abstractmethod
    def pick(self, index: Array) -> "Surface":
        """The surface at each row's selection ``index`` (rows, points) from shared points."""

    def curvature(self, c: Array, weights: Array) -> Array | float:
        """eta's second derivative in c, summed over the points with ``weights``: (K, K, rows), or 0."""
        return 0.0

    def stored_by_point(self) -> "Surface":
        """The same surface, with each point's rows together in memory. Sums over a few points are then quicker."""
        return self


class Predictor(ABC):
    """The linear predictor eta, as a function of the true values and the local coefficients."""

    size: int

    @abstractmethod
    def at(self, x: Array, rows: Rows) -> Surface:
        """The predictor of ``rows`` at the true values ``x``, (variables, rows or 1, points)."""

    @abstractmethod
    def units(self, c: Array, observed: Array) -> Array:
        """R, (K, K), such that a unit change in any coordinate of R c moves eta by about 1."""

    def is_shared(self, c: Array, observed: Array) -> bool:
        """Whether rows differ only through c, as they do unless x meets an exact column inside a function."""
        two_rows_at_one_point = self.at(observed[:, :1], slice(2))
        _, gradient = two_rows_at_one_point.evaluate(c[:, :2])
        return gradient.shape[1] == 1


@dataclass(frozen=True)
class _Basis(Surface):
    """A linear predictor's functions h at fixed points."""

    h: Array

    def evaluate(self, c: Array) -> tuple[Array, Array]:
        if self.h.shape[1] == 1:
            return c.T @ self.h[:, 0], self.h
        return np.einsum("kr,krj->rj", c, self.h), self.h

    def pick(self, index: Array) -> Surface:
        return _Basis(self.h[:, 0].take(index, axis=1))

    def stored_by_point(self) -> Surface:
        return _Basis(np.ascontiguousarray(self.h.swapaxes(1, 2)).swapaxes(1, 2))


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
        is_constant = np.ptp(c[1:], axis=1) == 0
        order = np.argsort(is_constant, kind="stable")
        units = np.zeros((self.size, self.size))
        units[0] = np.append(1.0, h.mean(axis=1))
        if len(h):
            covariance = np.atleast_2d(np.cov(h[order]))
            variances = np.diag(covariance)
            ridge = np.diag(1e-10 * variances + 1e-200)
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
        _, gradient = self.at(observed, EVERY_ROW).evaluate(c)
        size = np.sqrt(np.nanmean(gradient**2, axis=(1, 2)))
        return np.diag(np.where(size > 0, size, 1.0))


@dataclass(frozen=True)
class _Curve(Surface):
    """A nonlinear predictor at fixed points."""

    predictor: NonlinearPredictor
    x: Array
    rows: Rows

    def _value(self, parameters: Array) -> Array:
        return self.predictor.function(self.x, self.rows, parameters)

    def _sizes(self, parameters: Array) -> Array:
        return np.maximum(np.abs(parameters), self.predictor.magnitudes)

    def evaluate(self, c: Array) -> tuple[Array, Array]:
        parameters = c[1:, 0]
        value = self._value(parameters)
        gradient = [np.ones_like(value)]
        for step in np.diag(GRADIENT_STEP * self._sizes(parameters)):
            change = self._value(parameters + step) - self._value(parameters - step)
            gradient.append(change / (2 * step.sum()))
        return c[0][:, None] + value, np.array(gradient)

    def curvature(self, c: Array, weights: Array) -> Array:
        lengths = np.append(0.0, CURVATURE_STEP * self._sizes(c[1:, 0]))
        rates = []
        for step in np.diag(lengths)[1:, :, None]:
            _, above = self.evaluate(c + step)
            _, below = self.evaluate(c - step)
            change = above - below
            rates.append(change / (2 * step.sum()))
        # eta is linear in c_0.
        rates.insert(0, 0 * rates[0])
        return (np.array(rates) * weights).sum(axis=3)

    def pick(self, index: Array) -> Surface:
        return _Picked(self, index)


@dataclass(frozen=True)
class _Picked(Surface):
    """Each row's selection from the points of a shared ``_Curve``."""

    shared: _Curve
    index: Array

    def evaluate(self, c: Array) -> tuple[Array, Array]:
        without_level = np.append(0.0, c[1:, 0])[:, None]
        curve, gradient = self.shared.evaluate(without_level)
        eta = c[0][:, None] + curve[0].take(self.index)
        return eta, gradient[:, 0].take(self.index, axis=1)

    def pick(self, index: Array) -> Surface:
        return _Picked(self.shared, np.take_along_axis(self.index, index, axis=1))
