"""The paper's solver: local quadratic approximation, from the unpenalised root at each lambda."""

import numpy as np

from .._arrays import Array
from .coordinates import Coordinates
from .homotopy import Unsettled
from .path import STALE, TRUST, PathSolver, Point
from .penalties import Penalty

MAX_STEPS = 400


def ridge(penalty: Penalty, coordinates: Coordinates, point: Point) -> Array:
    """The diagonal p'(|gamma|) / |gamma|, the paper's Sigma_lambda. Vast for a dropped group."""
    norms = coordinates.norms(point.gamma)
    return (penalty.derivative(norms, point.lam * point.weights) / (norms + 1e-100))[coordinates.group]


@np.errstate(all="ignore")
def solve_lqa(solver: PathSolver, lam: float) -> Point:
    """Iterate until the steps are small, then finish by Newton: LQA alone never reaches an exact zero."""
    if lam == 0:
        return solver.origin
    solver.rewind()
    linear, weights = solver.linear, solver.origin.weights
    gamma = solver.origin.gamma
    try:
        for _ in range(MAX_STEPS):
            pull = ridge(solver.penalty, solver.coordinates, Point(lam, gamma, weights))
            step = np.linalg.solve(linear.information + np.diag(pull), linear.level) - gamma
            length = solver.distance(step)
            gamma = gamma + step * min(1.0, TRUST / (length + 1e-100))
            if solver.distance(gamma - solver.evaluated) > (TRUST if length > 1e-3 else STALE):
                solver.evaluate(gamma, solver.is_stale(gamma))
            elif length < 1e-4:
                break
        vanishing = solver.coordinates.norms(gamma * solver.step_scale)[solver.coordinates.group] < 1e-6
        at = linear.lift(np.where(vanishing, 0.0, gamma), lam)
        return solver.keep_hierarchy(solver.correct(linear.settle(at)[0]))
    except (Unsettled, np.linalg.LinAlgError):
        return Point(lam, gamma, weights)


def lqa_grid(drops: list[Point]) -> list[float]:
    """Just after each drop of the continued path, and between drops in case LQA drops later."""
    after = np.array([point.lam for point in drops[1:]]) * 1.001
    between = np.sqrt(after * np.append(after[1:], 2 * after[-1:]))
    return [0.0, *np.unique(np.concatenate([after, between])).tolist()]
