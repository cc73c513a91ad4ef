"""Contrasts: how a factor's levels become columns. R's ``contr.*`` count from 1, and patsy's classes from 0."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
from formulaic.transforms import contrasts as library

from .._arrays import Array
from ..exceptions import MEVSError, require_choice
from .arguments import call, flag, unsupported, whole
from .frames import is_text
from .levels import codes_for, factor, find_level, level_name, observed_levels
from .values import Column, Scalar, State, Value


@dataclass(frozen=True)
class Scheme:
    """Contrasts that wait for the levels. ``size`` is how many of those the formula said there would be."""

    build: Callable[[list[str]], library.Contrasts]
    size: int | None = None


#: Contrasts as a formula may give them: the result of a contrast function, or a matrix as an array, list or dict.
Contrasts: TypeAlias = Scheme | library.Contrasts | Array | list[list[float]] | dict[str, list[float]]
#: A function such as ``contr.sum``. A formula may name one without calling it.
ContrastFunction: TypeAlias = Callable[..., Contrasts]


@dataclass(frozen=True)
class FactorWithContrasts:
    """A factor with its contrasts, as ``C()`` gives it. ``how_many`` keeps only the first so many columns."""

    values: Column
    contrasts: Contrasts | ContrastFunction | None
    how_many: int | None = None


def _scheme(build: Callable[[list[str]], library.Contrasts], n: Value | None, contrasts: bool, sparse: bool) -> Scheme:
    """A scheme, from the arguments that all R's contrast functions share. ``n`` is the levels, or their number."""
    if not flag("contrasts", contrasts):
        unsupported("For a column for every level, remove the intercept", contrasts=contrasts)
    if flag("sparse", sparse):
        unsupported(sparse=sparse)
    if n is None:
        return Scheme(build)
    if np.ndim(n):
        return Scheme(build, np.shape(n)[0])
    return Scheme(build, whole("n", n, 2))


def _level_at(levels: list[str], argument: str, position: int) -> str:
    if not -len(levels) <= position < len(levels):
        raise MEVSError(f"{argument}= is beyond the factor's {len(levels)} levels. Name a level in quotes.")
    return levels[position]


def contr_treatment(n: Value | None = None, base: Scalar = 1, contrasts: bool = True, sparse: bool = False) -> Scheme:
    """Each level against ``base``, which is a level's name or its position from 1."""
    if isinstance(n, str):
        # formulaic's spelling, contr.treatment("a").
        base = n
        n = None

    def build(levels: list[str]) -> library.Contrasts:
        if isinstance(base, str | bool):
            reference = find_level(base, levels)
        else:
            reference = _level_at(levels, "base", whole("base", base, 1) - 1)
        return library.TreatmentContrasts(reference)

    return _scheme(build, n, contrasts, sparse)


def contr_sum(n: Value | None = None, contrasts: bool = True, sparse: bool = False) -> Scheme:
    """Each level but the last against the mean of all."""
    return _scheme(lambda levels: library.SumContrasts(), n, contrasts, sparse)


def contr_sas(
    n: Value | None = None, contrasts: bool = True, sparse: bool = False, *, base: Scalar | None = None
) -> Scheme:
    """Each level against the last."""
    if base is None:
        base = -1
    return _scheme(patsy_treatment(base).build, n, contrasts, sparse)


def contr_helmert(
    n: Value | None = None, contrasts: bool = True, sparse: bool = False, *, reverse: bool = True, scale: bool = False
) -> Scheme:
    """Each level against the mean of those before it."""

    def build(levels: list[str]) -> library.Contrasts:
        return library.HelmertContrasts(flag("reverse", reverse), flag("scale", scale))

    return _scheme(build, n, contrasts, sparse)


def contr_poly(
    n: Value | None = None, scores: Array | Sequence[float] | None = None, contrasts: bool = True, sparse: bool = False
) -> Scheme:
    """Orthogonal polynomials in the levels' ``scores``, which by default are evenly spaced."""
    if isinstance(n, list):
        # formulaic's spelling, contr.poly([1, 2, 4]).
        scores = n
        n = None
    if n is not None and np.ndim(n) and np.asarray(n).dtype.kind in "if":
        raise MEVSError("R takes a vector given as n for the levels' names. For their spacing, write scores=.")

    def build(levels: list[str]) -> library.Contrasts:
        if scores is None:
            return library.PolyContrasts(None)
        return library.PolyContrasts(list(scores))

    return _scheme(build, n, contrasts, sparse)


def _patsy_level(value: Scalar, levels: list[str], argument: str) -> str:
    """The level with that name or, failing that, at that position from 0."""
    if isinstance(value, int) and not isinstance(value, bool) and level_name(value) not in levels:
        return _level_at(levels, argument, value)
    return find_level(value, levels)


def patsy_treatment(reference: Scalar | None = None) -> Scheme:
    """Each level against ``reference``, by default the first."""

    def build(levels: list[str]) -> library.Contrasts:
        if reference is None:
            return library.TreatmentContrasts(levels[0])
        return library.TreatmentContrasts(_patsy_level(reference, levels, "reference"))

    return Scheme(build)


def patsy_sum(omit: Scalar | None = None) -> Scheme:
    """Each level against the mean of all, except ``omit``, by default the last."""

    def build(levels: list[str]) -> library.Contrasts:
        omitted = levels[-1] if omit is None else _patsy_level(omit, levels, "omit")
        matrix = np.insert(np.eye(len(levels) - 1), levels.index(omitted), -1.0, axis=0)
        names = [f"S.{level}" for level in levels if level != omitted]
        return library.CustomContrasts(matrix, names)

    return Scheme(build)


def patsy_helmert(reverse: bool = True, scale: bool = False) -> Scheme:
    return contr_helmert(reverse=reverse, scale=scale)


def patsy_poly(scores: Array | Sequence[float] | None = None) -> Scheme:
    return contr_poly(scores=scores)


def patsy_diff(backward: bool = True) -> library.Contrasts:
    """Each level against its neighbour."""
    return library.DiffContrasts(flag("backward", backward))


CONTRASTS: dict[str, ContrastFunction] = {
    "contr.treatment": contr_treatment,
    "contr.sum": contr_sum,
    "contr.SAS": contr_sas,
    "contr.helmert": contr_helmert,
    "contr.poly": contr_poly,
    "Treatment": patsy_treatment,
    "Sum": patsy_sum,
    "Helmert": patsy_helmert,
    "Poly": patsy_poly,
    "Diff": patsy_diff,
}


def with_contrasts(
    object_: Column,
    contr: Contrasts | ContrastFunction | str | None = None,
    how_many: Value | None = None,
    *,
    levels: Value | None = None,
    base: Scalar | None = None,
    scores: Value | None = None,
    _state: State,
) -> FactorWithContrasts:
    """``C()``. Its third argument is a count in R, and the levels in patsy."""
    if how_many is not None and np.ndim(how_many):
        levels, how_many = how_many, None
    if isinstance(contr, str):
        require_choice("contr", contr, CONTRASTS)
        contr = CONTRASTS[contr]
    if base is not None or scores is not None:
        contr = _called_with(contr, base, scores)
    values = factor(object_, levels, _state=_state)
    if how_many is None:
        return FactorWithContrasts(values, contr)
    return FactorWithContrasts(values, contr, whole("how.many", how_many, 1))


def _called_with(contr: Contrasts | ContrastFunction | None, base: Scalar | None, scores: Value | None) -> Contrasts:
    """The contrast function's result on the arguments that ``C()`` hands on to it."""
    options: dict[str, Value] = {}
    if base is not None:
        options["base"] = base
    if scores is not None:
        options["scores"] = scores
    if contr is None:
        contr = contr_treatment if scores is None else contr_poly
    if not callable(contr):
        raise MEVSError(f"{min(options)}= goes with a contrast function, as in C(g, contr.treatment, base=2).")
    return call("the contrast function", contr, [], options, None)


def learn_coding(values: Column | FactorWithContrasts) -> State:
    """A factor's coding, as plain data.

    It holds the k ``levels`` that occur, the matrix of ``contrasts`` (k, columns), and the ``suffixes`` that name those
    columns. The matrix is None for the default, each level against the first.
    """
    if not isinstance(values, FactorWithContrasts):
        values = FactorWithContrasts(values, None)
    _, levels = observed_levels(values.values)
    if not levels:
        raise MEVSError("no level occurs in the rows used. Remove the term.")
    if len(levels) == 1:
        raise MEVSError(f"only the level {levels[0]!r} occurs in the rows used. Remove the term.")
    if values.contrasts is None and values.how_many is None:
        return {"levels": levels, "contrasts": None, "suffixes": [f"[T.{level}]" for level in levels[1:]]}

    contrasts = _for_levels(values.contrasts, levels)
    pattern = contrasts.get_factor_format(levels, reduced_rank=True)
    fields = list(contrasts.get_coding_column_names(levels, reduced_rank=True))
    matrix = np.asarray(contrasts.get_coding_matrix(levels, reduced_rank=True), dtype=float)
    kept = slice(values.how_many)
    suffixes = [pattern.format(name="", field=field) for field in fields[kept]]
    return {"levels": levels, "contrasts": matrix[:, kept], "suffixes": suffixes}


def _for_levels(contrasts: Contrasts | ContrastFunction | None, levels: list[str]) -> library.Contrasts:
    """formulaic's contrasts for those levels, from any of the forms in which a formula gives them."""
    if contrasts is None:
        contrasts = patsy_treatment()
    elif callable(contrasts):
        contrasts = contrasts()
    size = _stated_size(contrasts)
    if size is not None and size != len(levels):
        raise MEVSError(
            f"the contrasts are for {size} levels, and {len(levels)} occur in the rows used. Correct the number; "
            f'to choose a baseline, write relevel(g, ref="level").'
        )
    if isinstance(contrasts, Scheme):
        return contrasts.build(levels)
    if isinstance(contrasts, np.ndarray):
        return library.CustomContrasts(_completed(contrasts))
    if isinstance(contrasts, list | dict):
        return library.CustomContrasts(contrasts)
    if isinstance(contrasts, library.Contrasts):
        return contrasts
    raise MEVSError("contr= must be a matrix, or a contrast function such as contr.sum.")


def _stated_size(contrasts: Contrasts) -> int | None:
    """The number of levels that the contrasts are for, if they say."""
    if isinstance(contrasts, Scheme):
        return contrasts.size
    if isinstance(contrasts, dict) or np.ndim(contrasts) == 0:
        return None
    return len(contrasts)


def _completed(matrix: Array) -> Array:
    """Contrasts (k, k - 1) from any number of columns. As in R, too few are made up with ones orthogonal to them."""
    count = len(matrix)
    matrix = np.asarray(matrix, dtype=float).reshape(count, -1)
    with_constant = np.column_stack([np.ones(count), matrix[:, : count - 1]])
    width = with_constant.shape[1]
    if np.linalg.matrix_rank(with_constant) < width:
        raise MEVSError("the contrasts repeat each other or the intercept. Remove a column.")
    rotation, _ = np.linalg.qr(with_constant, mode="complete")
    return np.column_stack([with_constant[:, 1:], rotation[:, width:]])


class FactorColumns:
    """A factor's columns (n,), made on demand and numbered: first one indicator a level, then the contrasts."""

    def __init__(self, values: Column | FactorWithContrasts, coding: State) -> None:
        if isinstance(values, FactorWithContrasts):
            values = values.values
        self.coding = coding
        self.codes = codes_for(values, coding["levels"])
        if (self.codes < 0).any():
            raise MEVSError("some rows have no level. Give every row one, or remove those rows.")

    def __getitem__(self, column: int) -> Array:
        indicators = len(self.coding["levels"])
        if column < indicators:
            return (self.codes == column).astype(float)
        contrast = column - indicators
        if self.coding["contrasts"] is None:
            return (self.codes == contrast + 1).astype(float)
        return self.coding["contrasts"][self.codes, contrast]


def is_categorical(values: Column | FactorWithContrasts) -> bool:
    """Whether the values enter a model by their levels: a factor, text or logicals."""
    if isinstance(values, pd.Categorical | FactorWithContrasts):
        return True
    return is_text(values) or values.dtype == bool
