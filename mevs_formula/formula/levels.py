"""Factors as R has them: the names and order of levels, ``factor``, ``relevel`` and ``cut``."""

from itertools import pairwise

import numpy as np
import pandas as pd

from .._arrays import Array
from ..exceptions import MEVSError, suggestion
from .arguments import flag, unsupported, whole
from .frames import collation_key, is_date, is_text
from .values import Column, State, Value

#: R's and Python's names for the levels of a logical.
OTHER_SPELLING = {"TRUE": "True", "FALSE": "False", "True": "TRUE", "False": "FALSE"}
#: The code of a row that has no level, as in pandas.
_BLANK = -1
#: Numbers of 16 to 19 digits may be IDs, which R's 15 significant digits would merge, so they are written in full.
_SMALLEST_LONG_ID, _BEYOND_LONG_IDS = 1e15, 1e19
#: How many levels a message lists.
_LEVELS_SHOWN = 10
#: The share of the range by which ``cut(x, k)`` moves its outer breaks out, as in R, so that they hold the extremes.
_CUT_MARGIN = 0.001
#: Enough significant digits to tell any two doubles apart.
_ALL_DIGITS = 17


def level_name(value: object) -> str:
    """The text that names a value as a level: 2.0 is "2", and a date has no time unless it needs one."""
    if isinstance(value, float | np.floating):
        if _SMALLEST_LONG_ID <= abs(float(value)) < _BEYOND_LONG_IDS:
            return f"{value:.0f}"
        return f"{value:.15g}"
    if isinstance(value, np.datetime64):
        return str(pd.Timestamp(value)).removesuffix(" 00:00:00")
    return str(value)


def _level_names(values: Value) -> list[str]:
    return [level_name(value) for value in np.atleast_1d(values)]


def as_text(x: Value) -> Array:
    """R's ``as.character``: each value's name as a level."""
    return np.array(_level_names(x), dtype=object)


def _recoded(codes: Array, new_codes: list[int]) -> Array:
    """The codes with each k replaced by ``new_codes[k]``. A blank indexes the last entry, and so stays blank."""
    return np.array([*new_codes, _BLANK])[codes]


def _merged(codes: Array, names: list[str]) -> tuple[Array, list[str]]:
    """The codes and names after levels with one name become one level."""
    distinct = list(dict.fromkeys(names))
    position = {name: i for i, name in enumerate(distinct)}
    return _recoded(codes, [position[name] for name in names]), distinct


def observed_levels(values: Column) -> tuple[Array, list[str]]:
    """The codes (n,) of a column (n,), and the names of the levels that occur, in R's order. A blank has code -1."""
    if isinstance(values, pd.Categorical):
        used = values.remove_unused_categories()
        return _merged(used.codes, [level_name(level) for level in used.categories])
    if np.ndim(values) != 1:
        raise MEVSError("a factor is made from one column.")
    codes, levels = pd.factorize(np.asarray(values), sort=not is_text(values))
    names = [level_name(level) for level in levels]
    if is_text(values):
        order = sorted(range(len(names)), key=lambda i: collation_key(names[i]))
        codes = _recoded(codes, np.argsort(order).tolist())
        names = [names[i] for i in order]
    return _merged(codes, names)


def declared_levels(values: Column) -> list[str]:
    """The names of a column's levels, including those of a factor that no row has."""
    if isinstance(values, pd.Categorical):
        return list(dict.fromkeys(level_name(level) for level in values.categories))
    _, names = observed_levels(values)
    return names


def _listed(levels: list[str]) -> str:
    return ", ".join(levels[:_LEVELS_SHOWN])


def find_level(value: object, levels: list[str]) -> str:
    """The one of ``levels`` that ``value`` names."""
    name = level_name(value)
    if name in levels:
        return name
    if OTHER_SPELLING.get(name) in levels:
        return OTHER_SPELLING[name]
    raise MEVSError(f"{name!r} is not a level. The levels are {_listed(levels)}.{suggestion(name, levels)}")


def codes_for(values: Column, levels: list[str]) -> Array:
    """The position (n,) in ``levels`` of each of the values (n,). A blank has -1, and an unknown level is refused."""
    codes, names = observed_levels(values)
    position = {level: i for i, level in enumerate(levels)}
    for level, other_spelling in OTHER_SPELLING.items():
        if level in levels:
            position.setdefault(other_spelling, position[level])
    for name in names:
        if name not in position:
            raise MEVSError(
                f"the level {name!r} is not among the known levels ({_listed(levels)}). "
                f"Correct or remove those rows.{suggestion(name, levels)}"
            )
    return _recoded(codes, [position[name] for name in names])


def _labelled(codes: Array, labels: Value, count: int, ordered: bool) -> pd.Categorical:
    """A factor from codes for ``count`` levels. Levels with the same label are merged."""
    names = _level_names(labels)
    if len(names) != count:
        raise MEVSError(f"labels= has {len(names)} values for {count} levels. Give one for each.")
    codes, names = _merged(codes, names)
    return pd.Categorical.from_codes(codes, names, ordered=ordered)


def factor(
    x: Column,
    levels: Value | None = None,
    labels: Value | None = None,
    exclude: Value | None = None,
    ordered: bool | None = None,
    nmax: int | None = None,
    *,
    _state: State,
) -> pd.Categorical:
    """R's ``factor()``, which learns its levels once."""
    if not _is_null_or_na(exclude):
        unsupported("Remove those rows with subset=", exclude=exclude)
    if not _is_null_or_na(nmax):
        unsupported(nmax=nmax)
    if "levels" not in _state:
        was_ordered = isinstance(x, pd.Categorical) and bool(x.ordered)
        _state.update(levels=_chosen_levels(x, levels), ordered=was_ordered)
    names = _state["levels"]

    if labels is None:
        labels = names
    elif np.size(labels) == 1 and len(names) > 1:
        # As in R, a lone label is numbered.
        stem = level_name(np.ravel(labels)[0])
        labels = [f"{stem}{i + 1}" for i in range(len(names))]
    if ordered is None:
        ordered = _state.get("ordered", False)
    is_ordered = flag("ordered", ordered)
    return _labelled(codes_for(x, names), labels, len(names), is_ordered)


def _is_null_or_na(value: Value | None) -> bool:
    return value is None or bool(np.all(pd.isna(value)))


def _chosen_levels(x: Column, levels: Value | None) -> list[str]:
    """The names of the levels that were given, or else of those that occur."""
    if levels is None:
        _, names = observed_levels(x)
    else:
        names = _level_names(levels)
    if len(set(names)) < len(names):
        raise MEVSError("levels= names a level twice. To merge levels, repeat a name in labels=.")
    return names


def as_factor(x: Column, *, _state: State) -> pd.Categorical:
    """A factor that, unlike ``factor()``, keeps the levels that no row has."""
    if "levels" in _state:
        return factor(x, _state=_state)
    return factor(x, declared_levels(x), _state=_state)


def ordered_factor(
    x: Column, levels: Value | None = None, labels: Value | None = None, *, _state: State
) -> pd.Categorical:
    """R's ``ordered()``."""
    return factor(x, levels, labels, ordered=True, _state=_state)


def unordered_factor(
    x: Column, levels: Value | None = None, labels: Value | None = None, ordered: bool = False, *, _state: State
) -> pd.Categorical:
    """A ``factor()`` that accepts ``ordered`` and ignores it."""
    return factor(x, levels, labels, ordered=False, _state=_state)


def combinations(*columns: Column, _state: State) -> pd.Categorical:
    """A factor with a level for each combination of the columns' values that occurs."""
    if len(columns) == 1:
        return factor(columns[0], _state=_state)
    columns_as_text = []
    for column in columns:
        codes, names = observed_levels(column)
        columns_as_text.append(np.array(names, dtype=object)[codes])
    joined = [", ".join(row) for row in zip(*columns_as_text)]
    return factor(np.array(joined, dtype=object), _state=_state)


def relevel(x: Column, ref: str | int, *, _state: State) -> pd.Categorical:
    """A factor whose first level is ``ref``."""
    if "levels" not in _state:
        levels = declared_levels(x)
        first = _reference_level(ref, levels)
        others = [level for level in levels if level != first]
        _state["levels"] = [first, *others]
    return factor(x, _state=_state)


def _reference_level(ref: str | int, levels: list[str]) -> str:
    if np.ndim(ref):
        raise MEVSError("ref= must be one level.")
    # In R a number here is a position and only a string names a level.
    if not isinstance(ref, str | bool) and ref in range(1, len(levels) + 1):
        return levels[int(ref) - 1]
    return find_level(ref, levels)


def cut(
    x: Value,
    breaks: Value,
    labels: Value | None = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int = 3,
    ordered_result: bool = False,
    *,
    _state: State,
) -> Column:
    """The interval in which each value lies: a factor, or with ``labels=FALSE`` its number from 1."""
    if not isinstance(x, np.ndarray) or is_text(x) or is_date(x) or x.ndim != 1:
        raise MEVSError("cut() needs one numeric column.")
    values = x.astype(float)
    right = flag("right", right)
    if "breaks" not in _state:
        _state["breaks"] = _edges(values, breaks)
    edges = _state["breaks"]
    if not (np.diff(edges) > 0).all():
        raise MEVSError("breaks= holds a value twice, or one that is not a number. Use fewer.")
    codes = _interval_codes(values, edges, right, include_lowest)
    if labels is False:
        return codes + 1.0
    if labels is None:
        labels = _interval_labels(edges, right, whole("dig.lab", dig_lab, 1))
    return _labelled(codes, labels, len(edges) - 1, flag("ordered_result", ordered_result))


def _edges(values: Array, breaks: Value) -> Array:
    """The sorted breaks. A single number asks for that many intervals of equal width."""
    if np.size(breaks) != 1:
        return np.sort(np.asarray(breaks, dtype=float))
    edges = np.linspace(np.min(values), np.max(values), whole("breaks", np.ravel(breaks)[0], 2) + 1)
    margin = np.ptp(values) * _CUT_MARGIN
    edges[0] -= margin
    edges[-1] += margin
    return np.sort(edges)


def _interval_codes(values: Array, edges: Array, right: bool, include_lowest: bool) -> Array:
    """Each value's interval, from 0. ``include_lowest`` closes the one outer end that would be open."""
    last = len(edges) - 2
    if right:
        codes = np.searchsorted(edges, values, side="left") - 1
        if flag("include.lowest", include_lowest):
            codes[values == edges[0]] = 0
    else:
        codes = np.searchsorted(edges, values, side="right") - 1
        if flag("include.lowest", include_lowest):
            codes[values == edges[-1]] = last
    outside = values[(codes < 0) | (codes > last)]
    if len(outside):
        raise MEVSError(
            f"{outside[0]:g} lies outside the breaks. Widen them (-Inf and Inf will do) or set include.lowest=TRUE."
        )
    return codes


def _interval_labels(edges: Array, right: bool, least_digits: int) -> list[str]:
    """Labels such as "(0,1]", with as many digits as tell the breaks apart."""
    for digits in [*range(least_digits, _ALL_DIGITS), _ALL_DIGITS]:
        written = [f"{edge:.{digits}g}" for edge in edges]
        if len(set(written)) == len(edges):
            break
    if right:
        return [f"({low},{high}]" for low, high in pairwise(written)]
    return [f"[{low},{high})" for low, high in pairwise(written)]
