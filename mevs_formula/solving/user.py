"""A plain function psi as ``Equations``, with numerical information."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array, inverse, whitener
from ..exceptions import NoRootError
from .equations import Equations
from .root import Root, Stalled, find_root

#: A step for differencing should move the rows by this share of their size, to balance truncation and rounding.
WANTED_CHANGE = 1e-5
#: It is found from a first guess, which is rescaled so many times, by factors within these limits.
FIRST_STEP = 1e-6
RESCALINGS = 5
LEAST_FACTOR, MOST_FACTOR = 1e-3, 1e3


class UserEquations(Equations):
    """A user's function as equations: ``psi @ mixing``, which has psi's root for any invertible ``mixing``."""

    precision = 1e-10

    def __init__(self, psi: Callable[[Array], ArrayLike], start: Array) -> None:
        self.psi = psi
        self.mixing = np.eye(len(start))
        rows = self.rows(start)
        self.nobs = len(rows)
        self.steps = self._steps(start, rows)

    def _steps(self, start: Array, rows: Array) -> Array:
        """For each parameter, a step that moves the rows by about ``WANTED_CHANGE``, whatever its units."""
        steps = np.full(len(start), FIRST_STEP)
        size = np.linalg.norm(rows, axis=0) + 1e-300
        for j, unit in enumerate(np.eye(len(start))):
            for _ in range(RESCALINGS):
                distances = np.linalg.norm(self.rows(start + steps[j] * unit) - rows, axis=0)
                change = (distances / size).max()
                if np.isfinite(change):
                    steps[j] *= np.clip(WANTED_CHANGE / (change + 1e-300), LEAST_FACTOR, MOST_FACTOR)
                else:
                    steps[j] *= LEAST_FACTOR
        return steps

    @np.errstate(all="ignore")
    def rows(self, params: Array) -> Array:
        return np.asarray(self.psi(params.copy()), dtype=float) @ self.mixing

    def mean(self, params: Array) -> Array:
        return self.rows(params).mean(axis=0)

    def linearise(self, params: Array) -> tuple[Array, Array]:
        changes = [self.mean(params - step) - self.mean(params + step) for step in np.diag(self.steps)]
        return self.mean(params), np.transpose(changes) / (2 * self.steps)

    def row_information(self, params: Array) -> Callable[[Array], Array]:
        changes = [self.rows(params - step) - self.rows(params + step) for step in np.diag(self.steps)]
        information = np.stack(changes, axis=2) / (2 * self.steps)
        return lambda rows: information[rows]

    def row_sd(self, params: Array) -> float:
        scale = np.abs(np.diag(self.linearise(params)[1]))
        variances = self.rows(params).var(axis=0) / (scale + 1e-300)
        return float(np.sqrt(np.median(variances))) or 1.0


def _is_positive(matrix: Array) -> bool:
    try:
        whitener(matrix)
    except np.linalg.LinAlgError:
        return False
    return True


@np.errstate(all="ignore")
def solve_user_equations(psi: Callable[[Array], ArrayLike], start: Array) -> Root:
    """The root of a function psi, which takes parameters (d,) and gives each row's equations (n, d).

    The penalty assumes that each equation falls as its parameter rises, so they are mixed to do so.
    """
    equations = UserEquations(psi, start)
    try:
        root = find_root(equations, start)
    except Stalled:
        raise NoRootError(
            "No root of psi was found from start. Check that psi is smooth and that no parameter is redundant, "
            "or try other starting values."
        ) from None
    signs = np.sign(np.diag(root.information))
    if _is_positive(signs[:, None] * root.information):
        equations.mixing = np.diag(signs)
    else:
        rows = equations.rows(root.params)
        equations.mixing = inverse(rows.T @ rows / len(rows)) @ root.information
    return Root(equations, root.params, equations.mixing.T @ root.information)
