"""The arguments of ``fit``, checked."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array
from .._copies import private_copy
from ..exceptions import MEVSError, require_choice, shown
from ..solving.covariances import COVARIANCES
from .criteria import CRITERIA
from .losses import LOSSES
from .penalties import Penalty, as_penalty

#: What NumPy makes a generator from.
Seed = int | np.random.SeedSequence | np.random.BitGenerator | np.random.Generator | None


@dataclass(frozen=True)
class Options:
    """The arguments of ``fit``, checked."""

    penalty: Penalty | None
    criterion: str
    #: Sorted values of lambda, or None for the automatic path.
    lam: Array | None
    keep: list[str]
    hierarchy: bool
    penalty_weights: dict[str, float]
    scale: str
    loss: str
    solver: str
    seed: Seed
    cov_type: str = "HC0"
    relax: bool = False


@dataclass(frozen=True)
class Choice:
    """The point of the path to report: ``lam`` if given, else the criterion's; and whether to refit it."""

    criterion: str
    lam: float | None = None
    refit: bool = False


def checked_lambdas(lam: ArrayLike) -> Array:
    """The distinct values of ``lam=``, sorted."""
    try:
        values = np.unique(np.asarray(lam, dtype=float))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if not (len(values) and np.isfinite(values).all() and values[0] >= 0):
        raise MEVSError(f"lam={shown(lam)} must be a number, or several, each finite and 0 or more.")
    return values


def _is_weight(value: object) -> bool:
    return isinstance(value, int | float | np.number) and bool(0 <= value < np.inf)


def _checked_weights(weights: object) -> dict[str, float]:
    if weights is None:
        return {}
    if not isinstance(weights, Mapping) or not all(map(_is_weight, weights.values())):
        raise MEVSError('penalty_weights= must map terms to finite numbers, 0 or more, as in {"age": 0.5}.')
    return dict(weights)


def _as_labels(keep: str | Iterable[str] | None) -> list[str]:
    if keep is None:
        return []
    if isinstance(keep, str):
        return [keep]
    return list(keep)


def checked_options(**given: Any) -> Options:
    """The options for the arguments of ``fit``, which are given by name and as the user wrote them."""
    for name, choices in (
        ("criterion", CRITERIA),
        ("scale", ["information", "none"]),
        ("loss", LOSSES),
        ("solver", ["auto", "drops", "lqa"]),
        ("cov_type", COVARIANCES),
    ):
        require_choice(name, given[name], choices)
    penalty = as_penalty(given["penalty"])
    lam = given["lam"]
    if penalty is None and lam is not None:
        raise MEVSError("lam= has no meaning with penalty=None. Drop one of them.")
    for name in ("hierarchy", "relax"):
        if not isinstance(given[name], bool | np.bool_):
            raise MEVSError(f"{name}= must be True or False.")
    keep = given["keep"]
    if not (keep is None or np.iterable(keep)):
        raise MEVSError("keep= must be a term's label or a list of labels.")
    given["penalty_weights"] = _checked_weights(given["penalty_weights"])
    given["penalty"] = private_copy(penalty)
    if lam is not None:
        given["lam"] = checked_lambdas(lam)
    given["keep"] = _as_labels(keep)
    given["relax"] = bool(given["relax"])
    return Options(**given)
