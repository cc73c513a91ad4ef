"""The paper's solver: local quadratic approximation, from the unpenalised root at each lambda."""

import numpy as np

from .._arrays import Array
from .coordinates import Coordinates
from .homotopy import NoStableSolution
from .path import STALE, TRUST, PathSolver, Point
from .penalties import Penalty

MAX_STEPS = 400
#: Lengths of a step, in row SDs. Below SLOWING the iteration is near its end, so psi is consulted more often, and
#: below SETTLED Newton's method takes over.
SLOWING = 1e-3
SETTLED = 1e-4
#: A group this small, in row SDs, is on its way to zero.
VANISHING = 1e-6


def ridge(penalty: Penalty, coordinates: Coordinates, point: Point) -> Array:
    """The diagonal p'(|gamma|) / |gamma|, the paper's Sigma_lambda. Vast for a dropped group."""
    norms = coordinates.norms(point.gamma)
    pulls = penalty.derivative(norms, point.lam * point.weights)
    return (pulls / (norms + 1e-100))[coordinates.group]


@np.errstate(all="ignore")
def solve_lqa(solver: PathSolver, lam: float) -> Point:
    """The solution at ``lam``, by LQA and then Newton's method: LQA alone never reaches an exact zero."""
    if lam == 0:
        return solver.origin
    solver.rewind()
    linear = solver.linear
    coordinates = solver.coordinates
    weights = solver.origin.weights
    gamma = solver.origin.gamma
    try:
        for _ in range(MAX_STEPS):
            pull = ridge(solver.penalty, coordinates, Point(lam, gamma, weights))
            step = np.linalg.solve(linear.information + np.diag(pull), linear.level) - gamma
            length = solver.distance(step)
            gamma = gamma + step * min(1.0, TRUST / (length + 1e-100))
            radius = TRUST if length > SLOWING else STALE
            if solver.distance(gamma - solver.evaluated) > radius:
                solver.evaluate(gamma, solver.is_stale(gamma))
            elif length < SETTLED:
                break
        vanishing = coordinates.norms(gamma * solver.step_scale) < VANISHING
        rounded = np.where(vanishing[coordinates.group], 0.0, gamma)
        at = linear.solve_from(rounded, lam)
        return solver.keep_hierarchy(solver.correct(at))
    except (NoStableSolution, np.linalg.LinAlgError):
        return Point(lam, gamma, weights)


def lqa_grid(drops: list[Point]) -> list[float]:
    """Values of lambda just after each drop of the continued path, and between drops in case LQA drops later."""
    after = np.array([point.lam for point in drops[1:]]) * 1.001
    following = np.append(after[1:], 2 * after[-1:])
    between = np.sqrt(after * following)
    grid = np.unique(np.concatenate([after, between]))
    return [0.0, *grid.tolist()]
