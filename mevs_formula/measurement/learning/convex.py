"""The minimum of a smooth, strictly convex loss."""

from collections.abc import Callable

import numpy as np

from ..._arrays import Array
from ...exceptions import NoRootError

#: A step that promises to lower the loss by less than this share is the last, since it leaves about its square.
CONVERGED = 1e-11
#: Far more steps and halvings than such a loss needs.
MOST_STEPS = 200
MOST_HALVINGS = 40


@np.errstate(over="ignore", invalid="ignore")
def minimised(
    loss: Callable[[Array], float], derivatives: Callable[[Array], tuple[Array, Array]], start: Array
) -> Array:
    """The minimum by Newton's method with step halving. ``derivatives`` gives the gradient and the Hessian."""
    point = start
    value = loss(point)
    for _ in range(MOST_STEPS):
        gradient, hessian = derivatives(point)
        step = -np.linalg.solve(hessian, gradient)
        if -gradient @ step < CONVERGED * max(abs(value), 1):
            return point + step
        for _ in range(MOST_HALVINGS):
            lower = loss(point + step)
            if lower < value:
                break
            step = step / 2
        else:
            break
        point = point + step
        value = lower
    raise NoRootError("No weights were found under which the validated rows stand for all. Validate more rows.")
