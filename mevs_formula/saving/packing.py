"""The user's own objects, packed one to a blob, so that one that no longer loads costs only what needs it."""

import pickle
from dataclasses import dataclass
from typing import Any, NoReturn

import cloudpickle

from ..exceptions import MEVSError, UnavailableError
from . import portable
from .files import PROTOCOL, reason_for
from .format import Packed


@dataclass(frozen=True, repr=False)
class Unloadable:
    """A stand-in for an object that could not be unpacked, which keeps its bytes for the next save."""

    what: str
    reason: str
    blob: bytes

    def __call__(self, *args: object, **kwargs: object) -> NoReturn:
        raise UnavailableError(
            f"{self.what} was saved with the results but cannot be loaded here: {self.reason}. Load them with "
            f"the Python version and modules that saved them."
        )

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("__") or not vars(self):
            raise AttributeError(name)
        self()

    def __repr__(self) -> str:
        return f"({self.what}, not loaded)"


def pack(name: str, value: Any) -> Packed:
    """``name`` is what a message calls the value."""
    if value is None or type(value) in (str, bool, int, float):
        return value
    if isinstance(value, Unloadable):
        return value.blob
    if plain := portable.described(value):
        return plain
    try:
        return cloudpickle.dumps(value, PROTOCOL)
    except Exception as error:
        raise MEVSError(
            f"{name} cannot be saved, because it cannot be pickled. Compute it as a column before fitting."
        ) from error


def unpack(name: str, packed: Packed) -> Any:
    """The value again, or an ``Unloadable``."""
    if isinstance(packed, dict):
        return portable.rebuilt(packed)
    if not isinstance(packed, bytes):
        return packed
    try:
        return pickle.loads(packed)
    except Exception as error:
        return portable.salvaged(packed) or Unloadable(name, reason_for(error), packed)
