"""What a method is."""

from collections.abc import Callable, Set
from dataclasses import dataclass
from typing import Any

from ..design.candidates import is_crowded
from ..design.data import ModelData


def may_fall_back_if_linear(data: ModelData) -> bool:
    """Where many terms may be why there is no root, screening them is the better remedy."""
    return bool(data.latent) and data.settings.conventions.falls_back_if_linear and not is_crowded(data, data.size)


@dataclass(frozen=True)
class Method:
    """A way of estimating the full model: one row of the table in ``methods/table.py``."""

    name: str
    #: Its name in the summary, and what the summary says that it needs to be right.
    title: str
    assumes: str
    #: Gives the ``ModelFit`` from the data, a seed and a function to call at each step.
    solve: Callable[[ModelData, Any, Callable[[], None]], Any]
    #: Raises if the method does not apply.
    check: Callable[[ModelData], None] = lambda _: None
    #: Whether ``method="auto"`` takes it, if no earlier row was taken.
    is_default: Callable[[ModelData], bool] = lambda _: False
    #: "fully" if it is consistent, "partly" if some bias remains, or "" if it ignores the error.
    corrects: str = "fully"
    #: Whether it simulates, and so has no equations to penalise and no one answer to remember.
    simulates: bool = False
    #: Which of ``ModelData.needs`` it can meet.
    allows: Set[str] = frozenset()
    #: The method that ``method="auto"`` goes on with, for these data, if this one finds no root.
    fallback: Callable[[ModelData], str | None] = lambda _: None
