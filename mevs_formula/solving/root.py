"""The unpenalised root, by damped Newton steps."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from .._arrays import Array, inverse, positive_root, symmetric
from ..exceptions import NoRootError
from .equations import Equations

MAX_STEPS = 60
MAX_HALVINGS = 12
#: A step this short (in row SDs) that will not shrink further is rounding error.
NOISE_FLOOR = 1e-6
#: Where the information is dear: a Newton step this short ends the search, since it leaves its square; and the share
#: of a step that may be left over if the information is to be used again.
CLOSE, SERVES = 1e-6, 0.15
#: A move is direct if the tangents at its two ends each miss it by under this share of its length.
DIRECT = 0.5
#: A move shorter than this, in row SDs, reaches no other root.
NEGLIGIBLE = 1e-2
#: The shortest strides that are tried where there is no root, and where there is one but it may be another's.
SHORTEST, SHORTEST_IF_FOUND = 1 / 40, 1 / 300


E = TypeVar("E", bound=Equations, covariant=True)
Own = TypeVar("Own", bound=Equations)


@dataclass(frozen=True)
class Root(Generic[E]):
    """A solution of ``equations``, with their information there."""

    equations: E
    params: Array
    information: Array
    #: Where the search began, with the equations' mean and information there.
    origin: tuple[Array, Array, Array] | None = None


class Stalled(NoRootError):
    """The error raised when Newton's method gives up; ``reached`` is where."""

    def __init__(self, reached: Array) -> None:
        super().__init__("No root of the estimating equations was found.")
        self.reached = reached


class Strayed(Stalled):
    """The signal that a search was going well, but needs equations made for where it has ``reached``."""


def find_root(
    equations: Own, start: Array, precision: float = 0.0, strays: Callable[[Array], bool] = lambda _: False
) -> Root[Own]:
    """Solve from ``start``. Steps are measured with the information at the start, so units do not matter.

    ``strays`` says that a step has left the region where the equations hold, which ends the search.
    """
    precision = max(precision, equations.precision)
    params = start
    if not len(start):
        return Root(equations, start, np.zeros((0, 0)))
    mean, information = equations.linearise(params)
    fresh = True
    if not (np.isfinite(information).all() and np.isfinite(mean).all()):
        raise Stalled(params)
    origin = start, mean, information
    metric = positive_root(information)
    unit = equations.row_sd(params)
    for _ in range(MAX_STEPS):
        try:
            solver = inverse(information)
        except np.linalg.LinAlgError:
            break
        step = solver @ mean
        length = float(np.linalg.norm(metric @ step))
        if not np.isfinite(length * unit):
            break
        if equations.costly_information and length <= CLOSE * unit and not fresh:
            (mean, information), fresh = equations.linearise(params), True
            continue
        if length <= (max(precision, CLOSE) if equations.costly_information else precision) * unit:
            return Root(equations, params + step, information, origin)
        for halvings in range(MAX_HALVINGS):
            fraction = 0.5**halvings
            trial = params + fraction * step
            trial_mean = equations.mean(trial)
            remaining = np.linalg.norm(metric @ (solver @ trial_mean))
            if remaining < (1 - fraction / 4) * length:
                break
            if length <= NOISE_FLOOR * unit:
                return Root(equations, params, information, origin)
        else:
            if fresh:
                break
            (mean, information), fresh = equations.linearise(params), True
            continue
        params = trial
        if strays(params):
            raise Strayed(params)
        # Dear information is kept, with Broyden's update, for as long as it serves well.
        fresh = not (equations.costly_information and remaining < SERVES * length and precision < CLOSE)
        if not fresh:
            moved = metric.T @ (metric @ (fraction * step))
            information = information - np.outer(trial_mean - (1 - fraction) * mean, moved / (moved @ step * fraction))
        mean, information = (
            equations.linearise(params) if fresh and not equations.is_linear else (trial_mean, information)
        )
    raise Stalled(params)


def is_stable(information: Array, scaled: bool = True) -> bool:
    """Whether a root attracts, as a maximum of a likelihood does. The spurious roots do not."""
    scale = np.sqrt(np.abs(np.diag(information))) if scaled else np.ones(len(information))
    if not (np.isfinite(information).all() and scale.all()):
        return False
    information = information / np.outer(scale, scale)
    # A positive definite symmetric part is enough, and far cheaper to check.
    with suppress(np.linalg.LinAlgError):
        np.linalg.cholesky(symmetric(information))
        return True
    return bool((np.linalg.eigvals(information).real > 0).all())


def is_direct(root: Root) -> bool:
    """Whether the equations are nearly linear from where the search began to the root, so that no other is as near."""
    if root.origin is None or root.equations.is_linear:
        return True
    (start, mean, information), metric = root.origin, positive_root(root.information)
    move = root.params - start
    if (length := np.linalg.norm(metric @ move)) < NEGLIGIBLE * root.equations.row_sd(root.params):
        return True
    misses = [np.linalg.norm(metric @ (inverse(own) @ mean - move)) for own in (information, root.information)]
    return bool(max(misses) < DIRECT * length)


def continue_root(
    solve_at: Callable[[float, Array], Root[Own]], start: Array, checks_branch: bool = False
) -> Root[Own]:
    """Follow a root from fraction 0, which ``start`` solves, to fraction 1 in as few steps as will do.

    Where a root has vanished, Newton's method can leap to a distant one. ``checks_branch`` refuses such steps.
    """
    reached, stride, params, shortest = 0.0, 1.0, start, SHORTEST
    while stride >= shortest:
        fraction = min(reached + stride, 1.0)
        try:
            root = solve_at(fraction, params)
            found = is_stable(root.information)
        except Stalled:
            found = False
        if found and checks_branch and not is_direct(root):
            found, shortest = False, SHORTEST_IF_FOUND
        if not found:
            stride = (fraction - reached) / 2
        elif fraction == 1:
            return root
        else:
            reached, params = fraction, root.params
    if not reached:
        raise NoRootError(
            "No root of the corrected equations was found, even with a small share of the stated error, so its size "
            "is not the cause. The fit that ignores the error is itself barely determined: look for outliers, "
            "near-separation or a link that does not suit the data, or simplify the formula."
        )
    raise NoRootError(
        f"No root of the corrected equations was found: the root that starts at the naive fit is lost "
        f"once the error variance passes {reached:.0%} of its stated size. The data may not support so "
        f"large an error, or so many terms. Check the error's size (var= is a variance, sd= an SD), or "
        f"simplify the formula."
    )
