"""Whether a choice that was made on a roughly solved path can stand."""

import numpy as np

from .path import Point
from .penalised import PenalisedPath
from .table import PathTable

#: How far a rough point may be off, as a share of its loss or of its distance from the full fit.
DOUBT = 0.3
#: A point that was solved more carefully, being near the best, may be off by this much deviance.
TIE = 0.1


def is_clear_winner(path: PenalisedPath, table: PathTable, best: int, price: float) -> bool:
    """Whether no other row could beat that one if it were solved in full. A degree of freedom costs ``price``."""
    points = [path.point_at(lam) for lam in table["lam"]]
    deviance, df = table["deviance"], table["df"]
    behind = deviance + price * df - deviance[best] - price * df[best]
    doubt = np.where([point.out_of_contention for point in points], DOUBT * (deviance - deviance[0]), TIE)
    return bool(np.delete(behind > doubt, best).all()) and not points[best].out_of_contention


def survives_polishing(path: PenalisedPath, rough: Point) -> bool:
    """Solve that point in full, and say whether it is still the same fit."""
    exact = path.polish(rough)
    moved = path.solver.distance(exact.gamma - rough.gamma)
    from_full_fit = path.solver.distance(exact.gamma - path.solver.origin.gamma)
    has_same_terms = np.array_equal(exact.gamma == 0, rough.gamma == 0)
    return exact.converged and has_same_terms and not moved > DOUBT * from_full_fit
