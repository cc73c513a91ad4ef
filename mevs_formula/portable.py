"""Stock families, links, laws and tables of numbers as plain data, which outlive the libraries' versions."""

import io
import pickle
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from .families.family import has_stock_variance
from .measurement.laws import is_frozen_continuous

#: The attributes that are also the constructors' arguments.
FAMILY_ARGUMENTS = {"NegativeBinomial": ["alpha"], "Tweedie": ["var_power", "eql"]}
LINK_ARGUMENTS = {"Power": ["power"], "NegativeBinomial": ["alpha"], "nbinom": ["alpha"]}


def _is_stock(value: Any, module: Any) -> bool:
    return getattr(module, type(value).__name__, None) is type(value)


def _numbers(value: Any) -> Any:
    return np.asarray(value).tolist()


def _arguments(name: str, fields: dict[str, Any], table: dict[str, list[str]]) -> dict[str, Any]:
    return {key: _numbers(fields[key]) for key in table.get(name, ()) if key in fields}


def _family(family: Any) -> dict[str, Any]:
    name, link = type(family).__name__, vars(family)["_link"]
    described = {"name": type(link).__name__, "arguments": _arguments(type(link).__name__, vars(link), LINK_ARGUMENTS)}
    if described["name"] == "CDFLink":
        described["law"] = _law(link.dbn) if hasattr(link.dbn, "dist") else link.dbn.name
    return {"family": name, "arguments": _arguments(name, vars(family), FAMILY_ARGUMENTS), "link": described}


def _law(law: Any) -> dict[str, Any]:
    options = {name: _numbers(value) for name, value in law.kwds.items()}
    return {"law": law.dist.name, "args": [_numbers(value) for value in law.args], "options": options}


def _is_stock_law(value: Any) -> bool:
    generic = value.dist if is_frozen_continuous(value) else value
    return isinstance(generic, stats.rv_continuous) and type(getattr(stats, str(generic.name), None)) is type(generic)


def described(value: Any) -> dict[str, Any] | None:
    """None unless ``value`` is one of the libraries' own."""
    if is_frozen_continuous(value) and _is_stock_law(value):
        return _law(value)
    if type(value) is pd.DataFrame and all(kind.kind in "if" for kind in value.dtypes):
        axes = [
            None if isinstance(axis, pd.RangeIndex) and axis.start == 0 and axis.step == 1 else axis.tolist()
            for axis in value.axes
        ]
        if all(type(name) in (str, int, float, bool) for axis in axes for name in axis or ()):
            return {"frame": value.to_numpy(), "axes": axes}
    if isinstance(value, type):
        name = value.__name__
        return {"family": name} if getattr(families, name, None) is value else None
    if not (_is_stock(value, families) and _is_stock(value.link, links) and has_stock_variance(value)):
        return None
    return _family(value) if type(value.link) is not links.CDFLink or _is_stock_law(value.link.dbn) else None


def rebuilt(plain: dict[str, Any]) -> Any:
    if "frame" in plain:
        return pd.DataFrame(plain["frame"], *plain["axes"])
    if "law" in plain:
        return getattr(stats, plain["law"])(*plain["args"], **plain["options"])
    if "link" not in plain:
        return getattr(families, plain["family"])
    link = plain["link"]
    # Later statsmodels has only the capitalised names.
    names = {name.lower(): name for name in sorted(dir(links), reverse=True)} | {"nbinom": "NegativeBinomial"}
    law = link.get("law")
    laws = [] if law is None else [getattr(stats, law) if isinstance(law, str) else rebuilt(law)]
    made = getattr(links, names[link["name"].lower().replace("_", "")])(*laws, **link["arguments"])
    return getattr(families, plain["family"])(link=made, check_link=False, **plain["arguments"])


class _Husk:
    """A stand-in for a library's object in a pickle, which keeps only its attributes."""

    def __init__(self, *args: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        vars(self).update(state if isinstance(state, dict) else {})


class _HuskUnpickler(pickle.Unpickler):
    """An unpickler that makes husks of the libraries' objects, and so runs none of their code."""

    def find_class(self, module: str, name: str) -> Any:
        if module.startswith(("scipy", "statsmodels", "numpy.random")):
            return type(name, (_Husk,), {})
        if module.split(".")[0] not in ("numpy", "builtins", "copyreg"):
            raise pickle.UnpicklingError("not one of the libraries' own")
        return super().find_class(module, name)


def salvaged(blob: bytes) -> Any:
    """A stock family or law from a pickle that other library versions wrote, as format 1 holds them. Else None."""
    try:
        husk = _HuskUnpickler(io.BytesIO(blob)).load()
        if "variance" in vars(husk) and type(husk).__name__ not in ("Binomial", "Poisson", "Gamma", *FAMILY_ARGUMENTS):
            return None
        return rebuilt(_law(husk) if hasattr(husk, "dist") else _family(husk))
    except Exception:
        return None
