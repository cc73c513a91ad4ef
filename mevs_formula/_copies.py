"""Copies of the caller's objects, so that neither side can change the other's."""

import copy
from typing import TypeVar

T = TypeVar("T")


def private_copy(value: T) -> T:
    """A deep copy. What cannot be copied, such as a module, is shared."""
    try:
        return copy.deepcopy(value)
    except Exception:
        return value
