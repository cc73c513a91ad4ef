"""Weights under which the validated rows stand for all, and match them in the naive score.

Let R mark the validated rows, p be their chances, and g the naive score at the naive fit. Each of them stands for

    v = 1 + (1 / p - 1) exp(a + b'g)

rows, where a and b make the mean of R v g that of g, and the mean of R v 1 (Deville and Sarndal, 1992). To first order
the score psi at the true values, so weighted, is R / p psi - (R / p - 1) A g, for the regression A of psi on g. That is
the augmented score of Robins, Rotnitzky and Zhao (1994), with weights that are never negative.
"""

import numpy as np

from .._arrays import Array, inverse
from ..measurement.learning.chances import Chances
from ..measurement.learning.convex import minimised
from ..measurement.learning.regression import Regression, with_constant
from ..scores.system import System
from ..solving.root import Root

#: b is drawn towards 0 as by so many validated rows for each of its entries. It then exists however few those are.
PRIOR_ROWS = 0.5
#: The step for differencing the naive score, in SDs of one row's estimate.
STEP = 1e-6
#: A row's residual is divided by the root of 1 - leverage, which this keeps away from 0.
MOST_LEVERAGE = 0.75


class Raking:
    """The raked weights, and what estimating them does to each row's part in equations that use them."""

    def __init__(self, chances: Chances, weights: Array, naive: Root[System]) -> None:
        """``weights`` (n,) are the rows' own, with mean 1."""
        self.chances = chances
        self.weights = weights
        self.rows = chances.rows
        naive_rows = naive.equations.rows(naive.params)
        scores = with_constant(naive_rows.T / weights)
        #: Orthonormal columns that span a constant and the naive score, (k, n).
        self.basis = Regression.on(scores, weights).basis
        self._validated_basis = self.basis[:, self.rows]
        self._tilt = np.zeros(len(self.basis))
        #: Each validated row's weight times v - 1.
        self._others = (weights * chances.odds)[self.rows]
        self._hessian = np.eye(len(self.basis))
        if not self.rows.all():
            self._rake()
        #: Each row's weight times R v, with mean 1.
        self.raked = weights * self.rows
        self.raked[self.rows] += self._others
        self._naive_influence = naive_rows @ inverse(naive.information).T / len(weights)
        self._on_odds, self._on_balance = self._rates_in_naive_fit(naive, scores)
        self._restoring = self._restoring_factors()

    def _rake(self) -> None:
        basis = self._validated_basis
        unraked = self._others
        target = self.basis @ (self.weights * ~self.rows)
        ridge = np.full(len(basis), target[0] * PRIOR_ROWS * (len(basis) - 1) / self.chances.count)
        ridge[0] = 0.0

        def loss(tilt: Array) -> float:
            return float(unraked @ np.exp(tilt @ basis) - tilt @ target + ridge @ tilt**2 / 2)

        def derivatives(tilt: Array) -> tuple[Array, Array]:
            others = unraked * np.exp(tilt @ basis)
            return basis @ others - target + ridge * tilt, (basis * others) @ basis.T + np.diag(ridge)

        self._tilt[0] = np.log(target[0] / unraked.sum())
        self._tilt = minimised(loss, derivatives, self._tilt)
        self._others = unraked * np.exp(self._tilt @ basis)
        _, self._hessian = derivatives(self._tilt)

    def _rates_in_naive_fit(self, naive: Root[System], scores: Array) -> tuple[Array, Array]:
        """For each naive parameter, the derivatives of the validated rows' log(v - 1) and of the imbalance in g."""
        sizes = np.sqrt(np.mean(scores**2, axis=1)) + 1e-300
        to_basis = np.linalg.lstsq(scores.T / sizes, self.basis.T, rcond=None)[0] / sizes[:, None]
        steps = STEP * naive.equations.noise / np.sqrt(np.abs(np.diag(naive.information)))
        on_odds = []
        on_balance = []
        for step, move in zip(steps, np.diag(steps)):
            moved = naive.equations.rows(naive.params + move).T / self.weights
            rates = (moved - scores[1:]) / step
            on_odds.append(to_basis[1:] @ self._tilt @ rates[:, self.rows])
            on_balance.append(rates @ (self.raked - self.weights) @ to_basis[1:])
        return np.array(on_odds), np.array(on_balance)

    def _restoring_factors(self) -> Array:
        """What restores each validated row's residual, of which the chances and the raking have fitted a share."""
        chances = self.chances
        basis = self._validated_basis
        in_raking = self._others * np.sum(basis * np.linalg.solve(self._hessian, basis), axis=0)
        guides = chances.basis[:, self.rows]
        in_chances = chances.residuals[self.rows] * np.sum(guides * np.linalg.solve(chances.information, guides), 0)
        units = chances.units[self.rows]
        leverages = np.bincount(units, in_raking + in_chances)[units]
        return 1 / np.sqrt(1 - np.minimum(leverages, MOST_LEVERAGE))

    def contributions(self, raked_rows: Array) -> Array:
        """Each row's part, (n, d), in equations whose rows under the ``raked`` weights are these.

        It stacks them with the equations of the raking, the chances and the naive fit.
        """
        chances = self.chances
        raked = self.raked[self.rows, None]
        scores = raked_rows[self.rows] / raked
        on_basis = np.linalg.solve(self._hessian, (self._validated_basis * self._others) @ scores)
        predicted = self.basis.T @ on_basis
        residuals = scores - predicted[self.rows]
        for_others = self._others[:, None] * residuals

        on_chances = np.linalg.solve(chances.information, chances.basis[:, self.rows] @ for_others)
        unpredicted = -chances.residuals[:, None] * (chances.basis.T @ on_chances)
        unpredicted[self.rows] += raked * residuals
        unpredicted[self.rows] *= self._restoring[:, None]

        on_naive = self._on_odds @ for_others - self._on_balance @ on_basis
        return self.weights[:, None] * predicted + unpredicted + self._naive_influence @ on_naive
