"""Factors as R has them: the order of levels, ``factor``, ``relevel``, ``cut`` and contrasts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

from .._arrays import Array
from ..exceptions import MEVSError, suggestion
from .frames import is_text

State = dict[str, Any]


def level_name(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return f"{value:.15g}"
    return str(value)


def is_categorical(values: Any) -> bool:
    return isinstance(values, pd.Categorical | Contrasted) or is_text(values) or values.dtype == bool


def _observed(values: Any) -> tuple[Array, list[str]]:
    """Codes and names of the levels that occur, in R's order. A blank has code -1."""
    if isinstance(values, pd.Categorical):
        used = values.remove_unused_categories()
        return np.asarray(used.codes, dtype=int), [level_name(level) for level in used.categories]
    codes, levels = pd.factorize(np.asarray(values), sort=not is_text(values))
    names = [level_name(level) for level in levels]
    if not is_text(values):
        return codes, names
    # R collates as a dictionary does: case matters only to break a tie, lower first.
    order = sorted(range(len(names)), key=lambda i: (names[i].casefold(), names[i].swapcase()))
    return np.append(np.argsort(order), -1)[codes], [names[i] for i in order]


def codes_for(values: Any, levels: list[str]) -> Array:
    codes, names = _observed(values)
    position = {level: i for i, level in enumerate(levels)}
    for name in names:
        if name not in position:
            raise MEVSError(
                f"the level {name!r} is not among the known levels ({', '.join(levels[:10])}). "
                f"Correct or remove those rows.{suggestion(name, levels)}"
            )
    return np.array([*(position[name] for name in names), -1])[codes]


def factor(x: Any, levels: Any = None, labels: Any = None, ordered: bool = False, *, _state: State) -> Any:
    if "levels" not in _state:
        _state["levels"] = _observed(x)[1] if levels is None else [level_name(level) for level in levels]
    names = _state["levels"] if labels is None else [level_name(label) for label in labels]
    return pd.Categorical.from_codes(codes_for(x, _state["levels"]), names)


def relevel(x: Any, ref: Any, *, _state: State) -> Any:
    if "levels" not in _state:
        levels = _observed(x)[1]
        # In R a number here is a position and only a string names a level.
        by_position = not isinstance(ref, str | bool) and ref in range(1, len(levels) + 1)
        first = levels[int(ref) - 1] if by_position else level_name(ref)
        if first not in levels:
            raise MEVSError(f"ref={ref!r} is not a level. The levels are {', '.join(levels[:10])}.")
        _state["levels"] = [first, *(level for level in levels if level != first)]
    return factor(x, _state=_state)


def cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    *,
    _state: State,
) -> Any:
    if "breaks" not in _state:
        if np.size(breaks) == 1:
            breaks = np.linspace(np.min(x), np.max(x), int(breaks) + 1)
            breaks[[0, -1]] += np.ptp(x) * np.array([-0.001, 0.001])
        _state["breaks"] = np.sort(np.asarray(breaks, dtype=float))
    edges = _state["breaks"]
    codes = np.searchsorted(edges, x, side="left" if right else "right") - 1
    if include_lowest:
        codes[x == edges[0 if right else -1]] = 0 if right else len(edges) - 2
    if (outside := (codes < 0) | (codes > len(edges) - 2)).any():
        raise MEVSError(
            f"{x[outside][0]:g} lies outside the breaks. Widen them (-Inf and Inf will do) or set include.lowest=TRUE."
        )
    if labels is False:
        return codes + 1.0
    if labels is None:
        digits = next((d for d in range(3, 16) if len({f"{e:.{d}g}" for e in edges}) == len(edges)), 16)
        pattern = "({:.{d}g},{:.{d}g}]" if right else "[{:.{d}g},{:.{d}g})"
        labels = [pattern.format(*edges[i : i + 2], d=digits) for i in range(len(edges) - 1)]
    return pd.Categorical.from_codes(codes, [level_name(label) for label in labels])


@dataclass(frozen=True)
class Contrasted:
    values: Any
    contrasts: Any


def with_contrasts(x: Any, contrasts: Any = None, levels: Any = None, *, _state: State) -> Contrasted:
    """``C()``."""
    return Contrasted(factor(x, levels, _state=_state), contrasts)


def learn_coding(values: Any) -> State:
    """The levels that occur, their contrast matrix and the suffixes of its columns, as plain data."""
    contrasts = values.contrasts if isinstance(values, Contrasted) else None
    levels = _observed(values.values if isinstance(values, Contrasted) else values)[1]
    if len(levels) < 2:
        raise MEVSError(f"only the level {levels[0]!r} occurs in the rows used. Remove the term.")
    if contrasts is None:
        return {"levels": levels, "contrasts": None, "suffixes": [f"[T.{level}]" for level in levels[1:]]}
    contrasts = contrasts() if callable(contrasts) else contrasts
    if not isinstance(contrasts, Contrasts):
        contrasts = CustomContrasts(contrasts)
    if isinstance(contrasts, TreatmentContrasts) and isinstance(base := contrasts.base, str | int | float):
        by_position = level_name(base) not in levels and isinstance(base, int)
        contrasts = TreatmentContrasts(levels[int(base)] if by_position else level_name(base))
    pattern = contrasts.get_factor_format(levels, reduced_rank=True)
    return {
        "levels": levels,
        "contrasts": np.asarray(contrasts.get_coding_matrix(levels, reduced_rank=True), dtype=float),
        "suffixes": [
            pattern.format(name="", field=field)
            for field in contrasts.get_coding_column_names(levels, reduced_rank=True)
        ],
    }


class Coded:
    """A factor's columns, made on demand: first one indicator a level, then the contrasts."""

    def __init__(self, values: Any, coding: State) -> None:
        self.coding = coding
        self.codes = codes_for(values.values if isinstance(values, Contrasted) else values, coding["levels"])
        if (self.codes < 0).any():
            raise MEVSError("some rows have no level. Give every row one, or remove those rows.")

    def __getitem__(self, column: int) -> Array:
        contrast = column - len(self.coding["levels"])
        if contrast < 0:
            return (self.codes == column).astype(float)
        if self.coding["contrasts"] is None:
            return (self.codes == contrast + 1).astype(float)
        return self.coding["contrasts"][self.codes, contrast]
