"""Contrasts: how a factor's levels become columns. R's ``contr.*`` count from 1, and patsy's classes from 0."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import contrasts as library

from .._arrays import Array
from ..exceptions import MEVSError, require_choice
from .arguments import call, flag, unsupported, whole
from .frames import is_text
from .levels import State, codes_for, factor, find_level, level_name, observed_levels


@dataclass(frozen=True)
class Scheme:
    """Contrasts that wait for the levels. ``size`` is how many of those the formula said there would be."""

    build: Callable[[list[str]], Any]
    size: int | None = None


@dataclass(frozen=True)
class Contrasted:
    """A factor with its contrasts, as ``C()`` gives it."""

    values: Any
    contrasts: Any
    how_many: int | None = None


def _scheme(build: Callable[[list[str]], Any], n: Any, contrasts: Any, sparse: Any) -> Scheme:
    unsupported(
        "For a column for every level, remove the intercept", contrasts=None if flag("contrasts", contrasts) else 0
    )
    unsupported(sparse=flag("sparse", sparse) or None)
    return Scheme(build, None if n is None else len(n) if np.ndim(n) else whole("n", n, 2))


def _level_at(levels: list[str], argument: str, position: int) -> str:
    if not -len(levels) <= position < len(levels):
        raise MEVSError(f"{argument}= is beyond the factor's {len(levels)} levels. Name a level in quotes.")
    return levels[position]


def contr_treatment(n: Any = None, base: Any = 1, contrasts: Any = True, sparse: Any = False) -> Scheme:
    if isinstance(n, str):
        n, base = None, n

    def build(levels: list[str]) -> Any:
        named = isinstance(base, str | bool)
        return library.TreatmentContrasts(
            find_level(base, levels) if named else _level_at(levels, "base", whole("base", base, 1) - 1)
        )

    return _scheme(build, n, contrasts, sparse)


def contr_sum(n: Any = None, contrasts: Any = True, sparse: Any = False) -> Scheme:
    return _scheme(lambda _: library.SumContrasts(), n, contrasts, sparse)


def contr_sas(n: Any = None, contrasts: Any = True, sparse: Any = False, *, base: Any = None) -> Scheme:
    return _scheme(treatment(-1 if base is None else base).build, n, contrasts, sparse)


def contr_helmert(
    n: Any = None, contrasts: Any = True, sparse: Any = False, *, reverse: Any = True, scale: Any = False
) -> Scheme:
    return _scheme(
        lambda _: library.HelmertContrasts(flag("reverse", reverse), flag("scale", scale)), n, contrasts, sparse
    )


def contr_poly(n: Any = None, scores: Any = None, contrasts: Any = True, sparse: Any = False) -> Scheme:
    if isinstance(n, list):
        n, scores = None, n
    if np.ndim(n) and np.asarray(n).dtype.kind in "if":
        raise MEVSError("R takes a vector given as n for the levels' names. For their spacing, write scores=.")
    return _scheme(lambda _: library.PolyContrasts(None if scores is None else list(scores)), n, contrasts, sparse)


def _patsy_level(value: Any, levels: list[str], argument: str) -> str:
    """A level's name or, failing that, its position from 0."""
    if isinstance(value, int) and not isinstance(value, bool) and level_name(value) not in levels:
        return _level_at(levels, argument, value)
    return find_level(value, levels)


def treatment(reference: Any = None) -> Scheme:
    def build(levels: list[str]) -> Any:
        return library.TreatmentContrasts(
            levels[0] if reference is None else _patsy_level(reference, levels, "reference")
        )

    return Scheme(build)


def sum_coding(omit: Any = None) -> Scheme:
    def build(levels: list[str]) -> Any:
        omitted = levels[-1] if omit is None else _patsy_level(omit, levels, "omit")
        matrix = np.insert(np.eye(len(levels) - 1), levels.index(omitted), -1.0, axis=0)
        return library.CustomContrasts(matrix, [f"S.{level}" for level in levels if level != omitted])

    return Scheme(build)


CONTRASTS: dict[str, Callable[..., Any]] = {
    "contr.treatment": contr_treatment,
    "contr.sum": contr_sum,
    "contr.SAS": contr_sas,
    "contr.helmert": contr_helmert,
    "contr.poly": contr_poly,
    "Treatment": treatment,
    "Sum": sum_coding,
    "Helmert": lambda reverse=True, scale=False: contr_helmert(reverse=reverse, scale=scale),
    "Poly": lambda scores=None: contr_poly(scores=scores),
    "Diff": lambda backward=True: library.DiffContrasts(flag("backward", backward)),
}


def with_contrasts(
    object_: Any,
    contr: Any = None,
    how_many: Any = None,
    *,
    levels: Any = None,
    base: Any = None,
    scores: Any = None,
    _state: State,
) -> Contrasted:
    """``C()``. Its third argument is a count in R, and the levels in patsy."""
    if np.ndim(how_many):
        levels, how_many = how_many, None
    if isinstance(contr, str):
        require_choice("contr", contr, CONTRASTS)
        contr = CONTRASTS[contr]
    if extra := {name: value for name, value in (("base", base), ("scores", scores)) if value is not None}:
        default = contr_treatment if scores is None else contr_poly
        if contr is not None and not callable(contr):
            raise MEVSError(f"{min(extra)}= goes with a contrast function, as in C(g, contr.treatment, base=2).")
        contr = call("the contrast function", default if contr is None else contr, [], extra, None)
    return Contrasted(
        factor(object_, levels, _state=_state), contr, None if how_many is None else whole("how.many", how_many, 1)
    )


def _completed(matrix: Array) -> Array:
    """As in R, too few columns are made up with ones orthogonal to them."""
    matrix = np.asarray(matrix, dtype=float).reshape(len(matrix), -1)
    with_constant = np.column_stack([np.ones(len(matrix)), matrix[:, : len(matrix) - 1]])
    if np.linalg.matrix_rank(with_constant) < with_constant.shape[1]:
        raise MEVSError("the contrasts repeat each other or the intercept. Remove a column.")
    rest = np.linalg.qr(with_constant, mode="complete")[0][:, with_constant.shape[1] :]
    return np.column_stack([with_constant[:, 1:], rest])


def learn_coding(values: Any) -> State:
    """The levels that occur, their contrast matrix and the suffixes of its columns, as plain data."""
    given = values if isinstance(values, Contrasted) else Contrasted(values, None)
    levels, contrasts = observed_levels(given.values)[1], given.contrasts
    if len(levels) < 2:
        raise MEVSError(
            f"{f'only the level {levels[0]!r}' if levels else 'no level'} occurs in the rows used. Remove the term."
        )
    if contrasts is None and given.how_many is None:
        return {"levels": levels, "contrasts": None, "suffixes": [f"[T.{level}]" for level in levels[1:]]}
    contrasts = treatment() if contrasts is None else contrasts() if callable(contrasts) else contrasts
    size = contrasts.size if isinstance(contrasts, Scheme) else len(contrasts) if np.ndim(contrasts) else None
    if size not in (None, len(levels)):
        raise MEVSError(
            f"the contrasts are for {size} levels, and {len(levels)} occur in the rows used. Correct the number; "
            f'to choose a baseline, write relevel(g, ref="level").'
        )
    if isinstance(contrasts, Scheme):
        contrasts = contrasts.build(levels)
    elif isinstance(contrasts, np.ndarray):
        contrasts = library.CustomContrasts(_completed(contrasts))
    elif isinstance(contrasts, list | dict):
        contrasts = library.CustomContrasts(contrasts)
    elif not isinstance(contrasts, library.Contrasts):
        raise MEVSError("contr= must be a matrix, or a contrast function such as contr.sum.")
    pattern, kept = contrasts.get_factor_format(levels, reduced_rank=True), slice(given.how_many)
    fields = list(contrasts.get_coding_column_names(levels, reduced_rank=True))
    return {
        "levels": levels,
        "contrasts": np.asarray(contrasts.get_coding_matrix(levels, reduced_rank=True), dtype=float)[:, kept],
        "suffixes": [pattern.format(name="", field=field) for field in fields[kept]],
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


def is_categorical(values: Any) -> bool:
    return isinstance(values, pd.Categorical | Contrasted) or is_text(values) or values.dtype == bool
