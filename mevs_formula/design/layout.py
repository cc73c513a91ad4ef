"""The design's columns: their names, their terms and the factor columns whose product each is."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from math import prod

import pandas as pd
from formulaic import Formula

from ..exceptions import MEVSError
from ..formula.levels import State
from ..formula.parsed import ParsedFormula
from ..formula.syntax import text_of

#: The most columns that a design may have.
MAX_COLUMNS = 200_000
#: The most that can be fitted together, which takes dense square matrices of that size.
MAX_FITTED = 2000
#: The most rows times columns, which as floats are 2 GB.
MAX_CELLS = 250_000_000
INTERCEPT = "Intercept"

#: A factor's label and the index of one of its columns.
Part = tuple[str, int]
#: The columns that a factor offers to a product, each with its name.
Choices = list[tuple[str, Part]]


@dataclass(frozen=True)
class Column:
    """One column of the design."""

    name: str
    term: str
    #: None for a parameter of a nonlinear mean.
    parts: tuple[Part, ...] | None


def refuse_oversize(nobs: int, width: int, culprit: str, most: int = MAX_FITTED) -> None:
    """Refuse a design with too many columns or cells. ``culprit`` is its widest term."""
    if width > most or nobs * width > MAX_CELLS:
        raise MEVSError(
            f"The design would have {nobs:,} rows and {width:,} columns; the limits are {most:,} "
            f"columns and {MAX_CELLS:,} cells. The widest term is {culprit}. Use fewer terms or levels."
        )


def _codings_by_term(formula: ParsedFormula, codings: dict[str, State]) -> list[list[dict[str, bool]]]:
    """For each term, the products that span it: each maps its factors to whether contrasts code them."""
    is_factor = {label: "levels" in coding or "spans_constant" in coding for label, coding in codings.items()}
    spanning = {}
    entangled: set[str] = set()
    for term in formula.terms:
        spanning[term] = [{label: is_factor[label] for label in term}]
        has_factor = any(is_factor[label] for label in term)
        if has_factor and (len(term) > 1 or not formula.intercept):
            entangled.update(term)
    # formulaic is slow with thousands of terms, so it gets only those whose coding depends on others.
    terms = [term for term in formula.terms if entangled.issuperset(term)]
    if terms:
        aliases = {label: f"f{i}" for i, label in enumerate(codings) if label in entangled}
        spanning.update(zip(terms, _formulaic_codings(terms, formula.intercept, aliases, is_factor)))
    return list(spanning.values())


def _formulaic_codings(
    terms: list[tuple[str, ...]], intercept: bool, aliases: dict[str, str], is_factor: dict[str, bool]
) -> list[list[dict[str, bool]]]:
    """What formulaic makes of the terms, from a two-row stand-in for the data whose columns are the ``aliases``."""
    stand_in = {}
    for label, alias in aliases.items():
        stand_in[alias] = pd.Categorical([0, 1]) if is_factor[label] else [0.0, 1.0]
    summands = ["1" if intercept else "0"]
    for term in terms:
        summands.append(":".join(aliases[label] for label in term))
    matrix = Formula(" + ".join(summands)).get_model_matrix(pd.DataFrame(stand_in), output="numpy")
    structure = matrix.model_spec.structure
    if intercept:
        structure = structure[1:]

    label_of = {alias: label for label, alias in aliases.items()}
    codings = []
    for entry in structure:
        products = []
        for scoped in entry.scoped_terms:
            products.append({label_of[part.factor.expr]: part.reduced for part in scoped.factors})
        codings.append(products)
    return codings


def _choices(label: str, coding: State, reduced: bool) -> Choices:
    """A factor's columns: its contrasts if it is ``reduced``, and otherwise an indicator of each level."""
    levels = coding.get("levels", [])
    if levels and not reduced:
        return [(f"{label}[{level}]", (label, i)) for i, level in enumerate(levels)]
    choices = [(label + suffix, (label, len(levels) + i)) for i, suffix in enumerate(coding["suffixes"])]
    # A basis whose columns add up to 1 loses its first wherever a factor would lose a level.
    if reduced and not levels:
        return choices[1:]
    return choices


def _products_by_term(formula: ParsedFormula, codings: dict[str, State]) -> dict[str, list[list[Choices]]]:
    """For each term, the products that span it; and for each of those, every factor's columns."""
    products = {}
    for term, spanning in zip(formula.terms, _codings_by_term(formula, codings)):
        of_term = []
        for reduced in spanning:
            of_term.append([_choices(label, codings[label], reduced[label]) for label in term if label in reduced])
        products[":".join(term)] = of_term
    return products


def _check_size(products: dict[str, list[list[Choices]]], intercept: bool, nobs: int) -> None:
    widths = {}
    for term, spanning in products.items():
        widths[term] = sum(prod(map(len, factors)) for factors in spanning)
    width = sum(widths.values())
    if intercept:
        width += 1
    widest = max(widths, key=widths.__getitem__, default="")
    most = MAX_COLUMNS
    if widths.get(widest, 0) > MAX_FITTED:
        # A term is fitted whole, even in a search.
        most = MAX_FITTED
    refuse_oversize(nobs, width, widest, most)


def _crossed(term: str, factors: list[Choices]) -> Iterator[Column]:
    """Every product of one column from each factor. As in R, the first factor varies fastest."""
    for backwards in product(*reversed(factors)):
        picks = backwards[::-1]
        name = ":".join(name for name, _ in picks)
        parts = tuple(part for _, part in picks)
        yield Column(name or INTERCEPT, term, parts)


def lay_out(formula: ParsedFormula, codings: dict[str, State], nobs: int) -> list[Column]:
    """The columns of the formula's terms, given how each factor is coded."""
    if formula.nonlinear:
        return _parameter_columns(formula, codings)
    products = _products_by_term(formula, codings)
    _check_size(products, formula.intercept, nobs)
    columns = []
    if formula.intercept and not formula.left.absorbs_constant:
        columns.append(Column(INTERCEPT, INTERCEPT, ()))
    for term, spanning in products.items():
        for factors in spanning:
            columns.extend(_crossed(term, factors))
    names = pd.Index([column.name for column in columns])
    if names.has_duplicates:
        raise MEVSError(f"Two coefficients would be called {names[names.duplicated()][0]!r}. Rename the column.")
    return columns


def _parameter_columns(formula: ParsedFormula, codings: dict[str, State]) -> list[Column]:
    """A column for each parameter of a nonlinear mean."""
    assert formula.nonlinear
    columns = []
    for name in formula.parameters:
        if name not in formula.nonlinear.linear:
            columns.append(Column(name, name, None))
            continue
        node = formula.nonlinear.linear[name]
        if node is None:
            columns.append(Column(name, name, ()))
            continue
        label = text_of(node)
        if codings[label]["suffixes"] != [""]:
            raise MEVSError(f"With start=, {name} must multiply one numeric column, not a factor or a basis.")
        columns.append(Column(name, name, ((label, 0),)))
    return columns
