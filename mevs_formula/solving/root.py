"""The unpenalised root, by damped Newton steps."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from .._arrays import Array, positive_root, symmetric
from ..exceptions import NoRootError
from .equations import Equations
from .linear import Solver

MAX_STEPS = 60
MAX_HALVINGS = 12
#: A step this short (in row SDs) that will not shrink further is rounding error.
NOISE_FLOOR = 1e-6
#: Where the information is dear: a Newton step this short ends the search, since it leaves its square; and the share
#: of a step that may be left over if the information is to be used again.
CLOSE = 1e-6
SERVES = 0.15
#: A move is direct if the tangents at its two ends each miss it by under this share of its length.
DIRECT = 0.5
#: A move shorter than this, in row SDs, reaches no other root.
NEGLIGIBLE = 1e-2
#: The shortest strides that are tried where there is no root, and where there is one but it may be another's.
SHORTEST = 1 / 40
SHORTEST_IF_FOUND = 1 / 300
#: A step repeats the last if they differ by under this share of its length, as they do down an exponential tail.
REPEATS = 0.05
#: Each such step divides the equations by e. They are still on the tail if they fall at this share of that rate.
TAIL_RATE = 0.5


E = TypeVar("E", bound=Equations, covariant=True)
Solved = TypeVar("Solved", bound=Equations)


@dataclass(frozen=True)
class Root(Generic[E]):
    """A solution ``params`` (d,) of ``equations``, with their information (d, d) there."""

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


def _metric(information: Array) -> Array:
    """A ``positive_root``. Cholesky's is far cheaper, where there is one."""
    try:
        return np.linalg.cholesky(symmetric(information)).T
    except np.linalg.LinAlgError:
        return positive_root(information)


class _Newton:
    """A search by Newton's method: where it is, with the equations' mean and information there."""

    def __init__(self, equations: Equations, start: Array, precision: float) -> None:
        self.equations = equations
        self.params = start
        self.refresh()
        if not (np.isfinite(self.information).all() and np.isfinite(self.mean).all()):
            raise Stalled(start)
        #: Steps are measured with the information at the start, so units do not matter.
        self.metric = _metric(self.information)
        self.unit = equations.row_sd(start)
        precision = max(precision, equations.precision)
        self.reuses_information = equations.costly_information and precision < CLOSE
        if equations.costly_information:
            precision = max(precision, CLOSE)
        self.tolerance = precision * self.unit
        self.last_step = np.zeros(len(start))
        #: Whether the next step is so likely to be taken that its information is computed along with its mean.
        self.is_converging = False
        self._information_ahead: Array | None = None

    def refresh(self) -> None:
        """Compute the information anew, in place of an updated one."""
        self.mean, self.information = self.equations.linearise(self.params)
        self.is_fresh = True

    def length(self, step: Array) -> float:
        whitened = self.metric @ step
        return math.sqrt(whitened @ whitened)

    def _mean_ahead(self, params: Array) -> Array:
        """The mean at a point that may be moved to."""
        self._information_ahead = None
        if not self.is_converging:
            return self.equations.mean(params)
        self.is_converging = False
        mean, self._information_ahead = self.equations.linearise(params)
        return mean

    def try_step(self, step: Array, length: float, solver: Solver, halvings: int) -> tuple[float, Array, float] | None:
        """The first fraction of the step to make progress, the mean there, and the length of the step that remains."""
        for halved in range(halvings):
            fraction = 0.5**halved
            mean = self._mean_ahead(self.params + fraction * step)
            remaining = self.length(solver.step(mean))
            if remaining < (1 - fraction / 4) * length:
                return fraction, mean, remaining
        return None

    def refuse_endless_tail(self, step: Array, solver: Solver, steps_left: int) -> None:
        """Stall at once if the steps repeat, and the equations only fade as far as all those that are left would go.

        That is a root at infinity. A finite one on the way would have turned the equations round.
        """
        repeats = self.length(step - self.last_step) < REPEATS * self.length(step)
        self.last_step = step
        if not (repeats and self.equations.holds_everywhere and steps_left > MAX_STEPS / 2):
            return
        end = self.params + steps_left * step
        mean = self.equations.mean(end)
        has_faded = self.length(solver.step(mean)) < np.exp(-TAIL_RATE * steps_left) * self.length(step)
        has_turned = np.sign(step @ mean) == -np.sign(step @ self.mean)
        if has_faded and not has_turned:
            raise Stalled(end)

    def update(self, step: Array, fraction: float, mean: Array, served_well: bool) -> None:
        """Bring the mean and information up to date after a move. Dear information is kept while it serves well."""
        if self.reuses_information and served_well:
            # Broyden's update.
            moved = self.metric.T @ (self.metric @ (fraction * step))
            surprise = mean - (1 - fraction) * self.mean
            self.information = self.information - np.outer(surprise, moved / (moved @ step * fraction))
            self.mean = mean
            self.is_fresh = False
        elif self.equations.is_linear:
            self.mean = mean
            self.is_fresh = True
        else:
            self.is_converging = served_well and self.equations.holds_everywhere
            if self._information_ahead is None:
                self.refresh()
            else:
                self.mean, self.information = mean, self._information_ahead


def find_root(
    equations: Solved, start: Array, precision: float = 0.0, strays: Callable[[Array], bool] = lambda _: False
) -> Root[Solved]:
    """The root that damped Newton steps reach from ``start`` (d,). Raises ``Stalled`` if they reach none.

    ``strays`` says that a step has left the region where the equations hold, which ends the search.
    """
    if not len(start):
        return Root(equations, start, np.zeros((0, 0)))
    search = _Newton(equations, start, precision)
    origin = start, search.mean, search.information
    for steps_left in range(MAX_STEPS, 0, -1):
        try:
            solver = Solver(search.information)
        except np.linalg.LinAlgError:
            break
        step = solver.step(search.mean)
        length = search.length(step)
        if not np.isfinite(length * search.unit):
            break
        if length <= CLOSE * search.unit and not search.is_fresh:
            search.refresh()
            continue
        if length <= search.tolerance:
            return Root(equations, search.params + step, search.information, origin)

        search.refuse_endless_tail(step, solver, steps_left)
        may_be_rounding = length <= NOISE_FLOOR * search.unit
        halvings = 1 if may_be_rounding else MAX_HALVINGS
        progress = search.try_step(step, length, solver, halvings)
        if progress is None:
            if may_be_rounding:
                return Root(equations, search.params, search.information, origin)
            if search.is_fresh:
                break
            search.refresh()
            continue
        fraction, mean, remaining = progress
        search.params = search.params + fraction * step
        if strays(search.params):
            raise Strayed(search.params)
        search.update(step, fraction, mean, served_well=remaining < SERVES * length)
    raise Stalled(search.params)


def is_stable(information: Array, scaled: bool = True) -> bool:
    """Whether a root attracts, as a maximum of a likelihood does. The spurious roots do not."""
    scale = np.ones(len(information))
    if scaled:
        scale = np.sqrt(np.abs(np.diag(information)))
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
    start, start_mean, start_information = root.origin
    metric = _metric(root.information)
    move = root.params - start
    length = np.linalg.norm(metric @ move)
    if length < NEGLIGIBLE * root.equations.row_sd(root.params):
        return True
    misses = []
    for information in (start_information, root.information):
        tangent = Solver(information).step(start_mean)
        misses.append(np.linalg.norm(metric @ (tangent - move)))
    return bool(max(misses) < DIRECT * length)


def continue_root(
    solve_at: Callable[[float, Array], Root[Solved]], start: Array, checks_branch: bool = False
) -> Root[Solved]:
    """The root at fraction 1, followed in as few steps as will do from fraction 0, which ``start`` solves.

    Where a root has vanished, Newton's method can leap to a distant one. ``checks_branch`` refuses such steps.
    """
    reached = 0.0
    params = start
    stride = 1.0
    shortest = SHORTEST
    while stride >= shortest:
        fraction = min(reached + stride, 1.0)
        try:
            root = solve_at(fraction, params)
            found = is_stable(root.information)
        except Stalled:
            found = False
        if found and checks_branch and not is_direct(root):
            found = False
            shortest = SHORTEST_IF_FOUND
        if not found:
            stride = (fraction - reached) / 2
        elif fraction == 1:
            return root
        else:
            reached = fraction
            params = root.params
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
