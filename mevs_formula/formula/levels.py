"""Factors as R has them: the names and order of levels, ``factor``, ``relevel`` and ``cut``."""

from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from ..exceptions import MEVSError, suggestion
from .arguments import flag, unsupported, whole
from .frames import collation_key, is_date, is_text

State = dict[str, Any]
#: R's and Python's names for the levels of a logical.
OTHER_SPELLING = {"TRUE": "True", "FALSE": "False", "True": "TRUE", "False": "FALSE"}


def level_name(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return f"{value:.0f}" if 1e15 <= abs(float(value)) < 1e19 else f"{value:.15g}"
    return str(pd.Timestamp(value)).removesuffix(" 00:00:00") if isinstance(value, np.datetime64) else str(value)


def _merged(codes: Array, names: list[str]) -> tuple[Array, list[str]]:
    """Levels with one name are one level."""
    position = {name: i for i, name in enumerate(dict.fromkeys(names))}
    return np.array([*(position[name] for name in names), -1])[codes], list(position)


def observed_levels(values: Any) -> tuple[Array, list[str]]:
    """Codes and names of the levels that occur, in R's order. A blank has code -1."""
    if isinstance(values, pd.Categorical):
        used = values.remove_unused_categories()
        return _merged(used.codes, [level_name(level) for level in used.categories])
    if np.ndim(values) != 1:
        raise MEVSError("a factor is made from one column.")
    codes, levels = pd.factorize(np.asarray(values), sort=not is_text(values))
    names = [level_name(level) for level in levels]
    if not is_text(values):
        return _merged(codes, names)
    order = sorted(range(len(names)), key=lambda i: collation_key(names[i]))
    return _merged(np.append(np.argsort(order), -1).astype(int)[codes], [names[i] for i in order])


def declared_levels(values: Any) -> list[str]:
    """Also those that no row has."""
    if isinstance(values, pd.Categorical):
        return list(dict.fromkeys(level_name(level) for level in values.categories))
    return observed_levels(values)[1]


def find_level(value: Any, levels: list[str]) -> str:
    name = level_name(value)
    if name not in levels and OTHER_SPELLING.get(name) not in levels:
        raise MEVSError(f"{name!r} is not a level. The levels are {', '.join(levels[:10])}.{suggestion(name, levels)}")
    return name if name in levels else OTHER_SPELLING[name]


def codes_for(values: Any, levels: list[str]) -> Array:
    codes, names = observed_levels(values)
    position = {OTHER_SPELLING[level]: i for i, level in enumerate(levels) if level in OTHER_SPELLING}
    position |= {level: i for i, level in enumerate(levels)}
    for name in names:
        if name not in position:
            raise MEVSError(
                f"the level {name!r} is not among the known levels ({', '.join(levels[:10])}). "
                f"Correct or remove those rows.{suggestion(name, levels)}"
            )
    return np.array([*(position[name] for name in names), -1])[codes]


def _labelled(codes: Array, labels: Any, count: int, ordered: bool) -> Any:
    names = [level_name(label) for label in np.atleast_1d(labels)]
    if len(names) != count:
        raise MEVSError(f"labels= has {len(names)} values for {count} levels. Give one for each.")
    return pd.Categorical.from_codes(*_merged(codes, names), ordered=ordered)


def factor(
    x: Any,
    levels: Any = None,
    labels: Any = None,
    exclude: Any = None,
    ordered: Any = None,
    nmax: Any = None,
    *,
    _state: State,
) -> Any:
    excludes = exclude is not None and not np.all(pd.isna(exclude))
    unsupported("Remove those rows with subset=", exclude=excludes or None)
    unsupported(nmax=None if nmax is None or np.all(pd.isna(nmax)) else nmax)
    if "levels" not in _state:
        names = observed_levels(x)[1] if levels is None else [level_name(level) for level in np.atleast_1d(levels)]
        if len(set(names)) < len(names):
            raise MEVSError("levels= names a level twice. To merge levels, repeat a name in labels=.")
        _state.update(levels=names, ordered=isinstance(x, pd.Categorical) and bool(x.ordered))
    names = _state["levels"]
    if labels is not None and np.size(labels) == 1 < len(names):
        labels = [f"{level_name(np.ravel(labels)[0])}{i + 1}" for i in range(len(names))]
    is_ordered = _state.get("ordered", False) if ordered is None else flag("ordered", ordered)
    return _labelled(codes_for(x, names), names if labels is None else labels, len(names), is_ordered)


def as_factor(x: Any, *, _state: State) -> Any:
    return factor(x, None if "levels" in _state else declared_levels(x), _state=_state)


def ordered_factor(x: Any, levels: Any = None, labels: Any = None, *, _state: State) -> Any:
    return factor(x, levels, labels, ordered=True, _state=_state)


def combinations(*columns: Any, _state: State) -> Any:
    """A factor with a level for each combination of the columns' values that occurs."""
    if len(columns) == 1:
        return factor(columns[0], _state=_state)
    each = [np.array(names, dtype=object)[codes] for codes, names in map(observed_levels, columns)]
    return factor(np.array([", ".join(row) for row in zip(*each)], dtype=object), _state=_state)


def relevel(x: Any, ref: Any, *, _state: State) -> Any:
    if "levels" not in _state:
        levels = declared_levels(x)
        if np.ndim(ref):
            raise MEVSError("ref= must be one level.")
        # In R a number here is a position and only a string names a level.
        by_position = not isinstance(ref, str | bool) and ref in range(1, len(levels) + 1)
        first = levels[int(ref) - 1] if by_position else find_level(ref, levels)
        _state["levels"] = [first, *(level for level in levels if level != first)]
    return factor(x, _state=_state)


def cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: Any = False,
    right: Any = True,
    dig_lab: Any = 3,
    ordered_result: Any = False,
    *,
    _state: State,
) -> Any:
    if not isinstance(x, np.ndarray) or is_text(x) or is_date(x) or x.ndim != 1:
        raise MEVSError("cut() needs one numeric column.")
    x, right = x.astype(float), flag("right", right)
    if "breaks" not in _state:
        if np.size(breaks) == 1:
            breaks = np.linspace(np.min(x), np.max(x), whole("breaks", np.ravel(breaks)[0], 2) + 1)
            breaks[[0, -1]] += np.ptp(x) * np.array([-0.001, 0.001])
        _state["breaks"] = np.sort(np.asarray(breaks, dtype=float))
    edges = _state["breaks"]
    if not (np.diff(edges) > 0).all():
        raise MEVSError("breaks= holds a value twice, or one that is not a number. Use fewer.")
    codes = np.searchsorted(edges, x, side="left" if right else "right") - 1
    if flag("include.lowest", include_lowest):
        codes[x == edges[0 if right else -1]] = 0 if right else len(edges) - 2
    if (outside := (codes < 0) | (codes > len(edges) - 2)).any():
        raise MEVSError(
            f"{x[outside][0]:g} lies outside the breaks. Widen them (-Inf and Inf will do) or set include.lowest=TRUE."
        )
    if labels is False:
        return codes + 1.0
    if labels is None:
        tried = range(whole("dig.lab", dig_lab, 1), 17)
        digits = next((d for d in tried if len({f"{e:.{d}g}" for e in edges}) == len(edges)), 17)
        pattern = "({:.{d}g},{:.{d}g}]" if right else "[{:.{d}g},{:.{d}g})"
        labels = [pattern.format(*edges[i : i + 2], d=digits) for i in range(len(edges) - 1)]
    return _labelled(codes, labels, len(edges) - 1, flag("ordered_result", ordered_result))
