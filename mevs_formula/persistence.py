"""The saved form of models and results: builtins and NumPy arrays, with a format version.

No internal class is pickled, so the package can be rearranged without breaking saved files. Stock
families and laws are plain data too. Other objects of the user's are packed apart, one to a blob, so that
one that no longer loads costs only what needs it.
"""

import pickle
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, NoReturn

import cloudpickle
import numpy as np
import pandas as pd

from . import portable
from .conventions import Conventions
from .design.sample import Sample
from .exceptions import MEVSError, UnavailableError
from .report.record import Record
from .sampling.clusters import Clusters, rows_or_clusters
from .selection.options import Options
from .selection.penalties import PENALTIES

FORMAT_VERSION = 7
#: Arrays that NumPy 2 pickles with protocol 5 do not load in NumPy 1.
PROTOCOL = 4


def write(results: Any, target: Any) -> None:
    """To a path or an open file, which is left alone if pickling fails."""
    content = pickle.dumps(results, PROTOCOL)
    if hasattr(target, "write"):
        target.write(content)
    else:
        Path(target).write_bytes(content)


def read(source: Any) -> Any:
    """From a path or an open file."""
    content = source.read() if hasattr(source, "read") else Path(source).read_bytes()
    try:
        return pickle.loads(content)
    except MEVSError:
        raise
    except Exception as error:
        raise MEVSError(f"The file does not open as saved results: {_reason(error)}.") from error


def _reason(error: Exception) -> str:
    if isinstance(error, ImportError) and error.name:
        return f"it needs the module {error.name}"
    return "it is damaged, or was written by other versions of Python or its libraries"


def check_version(state: dict[str, Any]) -> None:
    if state["format_version"] > FORMAT_VERSION:
        raise MEVSError(
            f"This file has format version {state['format_version']}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade mevs_formula."
        )


def load_conventions(state: dict[str, Any]) -> Conventions:
    """A convention that a file does not mention came after it."""
    return replace(Conventions.none(), **state.get("conventions", {}))


@dataclass(frozen=True, repr=False)
class Unloadable:
    """A stand-in for an object that could not be unpacked, which keeps its bytes for the next save."""

    what: str
    reason: str
    blob: bytes

    def __call__(self, *args: Any, **kwargs: Any) -> NoReturn:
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


def pack(name: str, value: Any) -> Any:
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


def unpack(name: str, packed: Any) -> Any:
    if isinstance(packed, dict):
        return portable.rebuilt(packed)
    if not isinstance(packed, bytes):
        return packed
    try:
        return pickle.loads(packed)
    except Exception as error:
        return portable.salvaged(packed) or Unloadable(name, _reason(error), packed)


def shallow_dict(instance: Any) -> dict[str, Any]:
    return {field.name: getattr(instance, field.name) for field in fields(instance)}


def load_record(saved: dict[str, Any]) -> Record:
    baseline = saved.get("baseline")
    if baseline and "centre" in baseline:
        # Up to format 5, the strata shared one centre.
        strata = {name: own | {"centre": baseline["centre"]} for name, own in baseline["strata"].items()}
        saved = saved | {"baseline": {"strata": strata}}
    return Record(**saved)


def save_options(options: Options) -> dict[str, Any]:
    name = next((name for name, kind in PENALTIES.items() if type(options.penalty) is kind), None)
    penalty = (name, shallow_dict(options.penalty)) if name else pack("The penalty", options.penalty)
    return shallow_dict(options) | {"penalty": penalty, "seed": pack("The seed", options.seed)}


def load_options(saved: dict[str, Any]) -> Options:
    penalty = saved["penalty"]
    penalty = PENALTIES[penalty[0]](**penalty[1]) if isinstance(penalty, tuple) else unpack("The penalty", penalty)
    return replace(Options(**saved), penalty=penalty, seed=unpack("The seed", saved["seed"]))


def _save_column(column: Any) -> Any:
    if not isinstance(column, pd.Categorical):
        return column
    return {
        "codes": np.asarray(column.codes),
        "categories": column.categories.tolist(),
        "ordered": column.ordered,
    }


def save_sample(sample: Sample) -> dict[str, Any]:
    index = sample.index
    labels = index.to_numpy() if index.dtype.kind in "if" else index.tolist()
    state = shallow_dict(sample)
    del state["sampling"]
    return state | {
        "clusters": sample.sampling.units if sample.sampling.is_clustered else None,
        "values": {name: _save_column(column) for name, column in sample.values.items()},
        "index": {"labels": labels, "names": list(index.names)},
        "external": sample.external and save_sample(sample.external),
    }


def load_sample(saved: dict[str, Any], format_version: int) -> Sample:
    values = {
        name: pd.Categorical.from_codes(**column) if isinstance(column, dict) else column
        for name, column in saved["values"].items()
    }
    index = pd.Index(saved["index"]["labels"])
    names = saved["index"]["names"]
    index = index.set_names(names) if index.nlevels == len(names) else index
    external = load_sample(saved["external"], format_version) if saved.get("external") else None
    if external and external.sampling.is_clustered and format_version < 6:
        # An external study then numbered its own clusters from 0, and shared none.
        own = len(index) if saved["clusters"] is None else saved["clusters"].max() + 1
        external = replace(external, sampling=Clusters(external.sampling.units + own))
    sampling = rows_or_clusters(len(index), saved["clusters"])
    return Sample(values, index, saved["weights"], sampling, saved["dropped"], saved.get("offset"), external)
