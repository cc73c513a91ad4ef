"""Stock families, links, distributions and tables of numbers as plain data, which outlive the libraries' versions."""

import io
import pickle
from collections.abc import Hashable, Mapping
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats
from scipy.stats.distributions import rv_frozen
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from ..families.family import has_stock_variance
from ..measurement.laws import is_frozen_continuous

#: An object as plain data. Its keys are part of the saved format, in which "law" names a distribution.
Description: TypeAlias = dict[str, Any]

#: The attributes that are also the constructors' arguments.
FAMILY_ARGUMENTS = {"NegativeBinomial": ["alpha"], "Tweedie": ["var_power", "eql"]}
LINK_ARGUMENTS = {"Power": ["power"], "NegativeBinomial": ["alpha"], "nbinom": ["alpha"]}


def described(value: object) -> Description | None:
    """The value as plain data, from which ``rebuilt`` makes it again. None unless it is one of the libraries' own."""
    if is_frozen_continuous(value) and _is_stock_distribution(value):
        return _describe_distribution(value)
    if isinstance(value, type):
        name = value.__name__
        if getattr(families, name, None) is value:
            return {"family": name}
        return None
    if type(value) is pd.DataFrame:
        return _describe_frame(value)
    if _is_stock_family(value):
        return _describe_family(value)
    return None


def _is_stock(value: object, module: ModuleType) -> bool:
    """Whether its class is the module's own, and not a subclass or a namesake."""
    return getattr(module, type(value).__name__, None) is type(value)


def _is_stock_distribution(distribution: rv_frozen | stats.rv_continuous) -> bool:
    if is_frozen_continuous(distribution):
        distribution = distribution.dist
    if not isinstance(distribution, stats.rv_continuous):
        return False
    namesake = getattr(stats, str(distribution.name), None)
    return type(namesake) is type(distribution)


def _is_stock_family(family: families.Family) -> bool:
    if not (_is_stock(family, families) and _is_stock(family.link, links) and has_stock_variance(family)):
        return False
    if type(family.link) is links.CDFLink:
        return _is_stock_distribution(family.link.dbn)
    return True


def _numbers(value: ArrayLike) -> object:
    """A Python number, or lists of them."""
    return np.asarray(value).tolist()


def _constructor_arguments(value: object, table: Mapping[str, list[str]]) -> dict[str, object]:
    attributes = vars(value)
    names = table.get(type(value).__name__, [])
    return {name: _numbers(attributes[name]) for name in names if name in attributes}


def _describe_family(family: families.Family) -> Description:
    # A husk has the attribute, but not the property ``link`` that reads it.
    link = _describe_link(vars(family)["_link"])
    arguments = _constructor_arguments(family, FAMILY_ARGUMENTS)
    return {"family": type(family).__name__, "arguments": arguments, "link": link}


def _describe_link(link: links.Link) -> Description:
    name = type(link).__name__
    description: Description = {"name": name, "arguments": _constructor_arguments(link, LINK_ARGUMENTS)}
    if name == "CDFLink":
        is_frozen = hasattr(link.dbn, "dist")
        if is_frozen:
            description["law"] = _describe_distribution(link.dbn)
        else:
            description["law"] = link.dbn.name
    return description


def _describe_distribution(frozen: rv_frozen) -> Description:
    options = {name: _numbers(value) for name, value in frozen.kwds.items()}
    args = [_numbers(value) for value in frozen.args]
    return {"law": frozen.dist.name, "args": args, "options": options}


def _describe_frame(frame: pd.DataFrame) -> Description | None:
    """None unless it holds only numbers, under labels of Python's own types."""
    if not all(dtype.kind in "if" for dtype in frame.dtypes):
        return None
    axes = [_labels(axis) for axis in frame.axes]
    for labels in axes:
        if labels is not None and any(type(label) not in (str, int, float, bool) for label in labels):
            return None
    return {"frame": frame.to_numpy(), "axes": axes}


def _labels(axis: pd.Index) -> list[Hashable] | None:
    """An axis as a list, or None for the default 0, 1, 2, ..."""
    if isinstance(axis, pd.RangeIndex) and axis.start == 0 and axis.step == 1:
        return None
    return axis.tolist()


def rebuilt(plain: Description) -> pd.DataFrame | rv_frozen | families.Family | type[families.Family]:
    """The object that ``described`` wrote down, made with the libraries now installed."""
    if "frame" in plain:
        index, columns = plain["axes"]
        return pd.DataFrame(plain["frame"], index, columns)
    if "law" in plain:
        distribution = getattr(stats, plain["law"])
        return distribution(*plain["args"], **plain["options"])
    family_class = getattr(families, plain["family"])
    if "link" not in plain:
        return family_class
    return family_class(link=_rebuilt_link(plain["link"]), check_link=False, **plain["arguments"])


def _rebuilt_link(plain: Description) -> links.Link:
    link_class = _link_class(plain["name"])
    distribution = plain.get("law")
    if distribution is None:
        return link_class(**plain["arguments"])
    if isinstance(distribution, str):
        return link_class(getattr(stats, distribution), **plain["arguments"])
    return link_class(rebuilt(distribution), **plain["arguments"])


def _link_class(name: str) -> type[links.Link]:
    """The link of that name in any spelling. Later statsmodels has only the capitalised names, so those are used."""
    spellings = {"nbinom": "NegativeBinomial"}
    # Capitals sort first.
    for spelling in sorted(dir(links)):
        spellings.setdefault(spelling.lower(), spelling)
    return getattr(links, spellings[name.lower().replace("_", "")])


class _Husk:
    """A stand-in for a library's object in a pickle, which keeps only its attributes."""

    def __init__(self, *args: object) -> None:
        pass

    def __setstate__(self, state: object) -> None:
        if isinstance(state, dict):
            vars(self).update(state)


class _HuskUnpickler(pickle.Unpickler):
    """An unpickler that makes husks of the libraries' objects, and so runs none of their code."""

    def find_class(self, module: str, name: str) -> object:
        if module.startswith(("scipy", "statsmodels", "numpy.random")):
            return type(name, (_Husk,), {})
        if module.split(".")[0] not in ("numpy", "builtins", "copyreg"):
            raise pickle.UnpicklingError("not one of the libraries' own")
        return super().find_class(module, name)


def salvaged(blob: bytes) -> families.Family | rv_frozen | None:
    """A stock family or distribution from a pickle that other library versions wrote, as format 1 holds them.

    None if the pickle holds anything else.
    """
    try:
        husk = _HuskUnpickler(io.BytesIO(blob)).load()
        if hasattr(husk, "dist"):
            return rebuilt(_describe_distribution(husk))
        family = rebuilt(_describe_family(husk))
        return family if _is_same_variance(husk.variance, family.variance) else None
    except Exception:
        return None


def _is_same_variance(saved: object, stock: object) -> bool:
    """statsmodels lets a family's variance function be replaced."""
    is_same_kind = type(saved).__name__ == type(stock).__name__
    return is_same_kind and getattr(saved, "power", None) == getattr(stock, "power", None)
