"""A limit on the effort of a search for the efficient score's root."""

import numpy as np

from ...exceptions import NoRootError

#: Array elements that an evaluation on one lattice may take before it counts as more than one.
LEAST_WORK = 1e5
#: No search succeeds in fewer evaluations than this.
FEWEST = 25


class Budget:
    """The evaluations that are left. They are counted, not timed, so that results repeat.

    A search that runs away makes each evaluation dearer, so one counts by its work over that of the first.
    """

    def __init__(self, evaluations: float = np.inf, most_work: float = np.inf) -> None:
        """``most_work`` limits the array elements of all the evaluations together."""
        self.evaluations = evaluations
        self.left = evaluations
        self.most_work = most_work
        #: The work that counts as one evaluation; 0 until the first is planned.
        self._unit = 0.0
        self._lattices = 1

    def plan(self, work: float, lattices: int) -> None:
        """Take note of a new score's work for one evaluation. The first sets the unit, or is refused."""
        self._lattices = lattices
        if self._unit:
            return
        if FEWEST * work > self.most_work:
            raise NoRootError('One evaluation would take seconds, and a fit minutes. To wait, pass method="efficient".')
        self._unit = max(work, LEAST_WORK * lattices)
        self.left = min(self.left, self.most_work / self._unit)
        self.evaluations = self.left

    def spend(self, work: float) -> None:
        """Count the work of an evaluation on one lattice. Raises once the budget is gone."""
        self.left -= max(work / self._unit, 1 / self._lattices)
        if self.left < 0:
            raise NoRootError(
                f"No root was found within the efficient score's budget of {self.evaluations:.0f} evaluations. The "
                f'model may be too steep for so large an error. Use method="structural", or simplify the formula.'
            )
