"""The table of methods."""

from ..exceptions import require_choice
from . import (
    augmented,
    calibration,
    conditional,
    corrected,
    deming,
    efficient,
    instrumental,
    naive,
    simex,
    structural,
    weighted,
)
from .method import Method

#: ``method="auto"`` takes the first that applies and whose ``is_default`` holds.
METHODS: dict[str, Method] = {
    method.name: method
    for method in (
        augmented.METHOD,
        deming.METHOD,
        weighted.METHOD,
        corrected.METHOD,
        conditional.METHOD,
        efficient.METHOD,
        structural.METHOD,
        instrumental.METHOD,
        naive.METHOD,
        naive.ORDINARY,
        calibration.METHOD,
        simex.METHOD,
    )
}
#: The method of a model that has no error, the one that ignores any error, and the one that "auto" falls back on.
ORDINARY = naive.ORDINARY
NAIVE = naive.METHOD
LAST_RESORT = structural.METHOD

AUTO = "auto"


def requestable() -> list[Method]:
    """The methods that ``method=`` may name."""
    return [method for method in METHODS.values() if method.can_be_requested]


def requested_method(name: str, argument: str = "method") -> Method | None:
    """The method that the user names; None for "auto"."""
    require_choice(argument, name, [AUTO, *(method.name for method in requestable())])
    return METHODS.get(name)


def name_of_request(method: Method | None) -> str:
    """What ``requested_method`` takes to give that."""
    return AUTO if method is None else method.name
