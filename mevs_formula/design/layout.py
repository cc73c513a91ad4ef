"""The design's columns: their names, their terms and the factor columns whose product each is."""

from dataclasses import dataclass
from itertools import product
from math import prod

import pandas as pd
from formulaic import Formula

from ..exceptions import MEVSError
from ..formula.levels import State
from ..formula.parsed import ParsedFormula
from ..formula.syntax import text_of

#: The most columns that a design may have, and that can be fitted together.
MAX_COLUMNS, MAX_FITTED = 200_000, 2000
MAX_CELLS = 250_000_000
INTERCEPT = "Intercept"

#: A factor's label and the index of one of its columns.
Part = tuple[str, int]


@dataclass(frozen=True)
class Column:
    """One column of the design."""

    name: str
    term: str
    #: None for a parameter of a nonlinear mean.
    parts: tuple[Part, ...] | None


def refuse_oversize(nobs: int, width: int, culprit: str, most: int = MAX_FITTED) -> None:
    if width > most or nobs * width > MAX_CELLS:
        raise MEVSError(
            f"The design would have {nobs:,} rows and {width:,} columns; the limits are {most:,} "
            f"columns and {MAX_CELLS:,} cells. The widest term is {culprit}. Use fewer terms or levels."
        )


def _codings_by_term(formula: ParsedFormula, codings: dict[str, State]) -> list[list[dict[str, bool]]]:
    """For each term, the products that span it: each maps its factors to whether contrasts code them.

    formulaic works this out, from a two-row stand-in for the data.
    """
    is_factor = {label: "levels" in coding or "spans_constant" in coding for label, coding in codings.items()}
    # It is slow with thousands of terms, so it gets only those whose coding depends on others.
    tangled = {
        label
        for term in formula.terms
        if any(is_factor[f] for f in term) and (len(term) > 1 or not formula.intercept)
        for label in term
    }
    found = {term: [{f: is_factor[f] for f in term}] for term in formula.terms}
    if terms := [term for term in formula.terms if tangled.issuperset(term)]:
        alias = {label: f"f{i}" for i, label in enumerate(codings) if label in tangled}
        label_of = {name: label for label, name in alias.items()}
        stand_in = pd.DataFrame({alias[f]: pd.Categorical([0, 1]) if is_factor[f] else [0.0, 1.0] for f in alias})
        text = " + ".join([str(int(formula.intercept)), *(":".join(alias[f] for f in term) for term in terms)])
        structure = Formula(text).get_model_matrix(stand_in, output="numpy").model_spec.structure
        for term, entry in zip(terms, structure[int(formula.intercept) :]):
            found[term] = [{label_of[f.factor.expr]: f.reduced for f in own.factors} for own in entry.scoped_terms]
    return list(found.values())


def _choices(label: str, coding: State, reduced: bool) -> list[tuple[str, Part]]:
    levels = coding.get("levels", [])
    if levels and not reduced:
        return [(f"{label}[{level}]", (label, i)) for i, level in enumerate(levels)]
    choices = [(label + suffix, (label, len(levels) + i)) for i, suffix in enumerate(coding["suffixes"])]
    # A basis whose columns add up to 1 loses its first wherever a factor would lose a level.
    return choices[1:] if reduced and not levels else choices


def lay_out(formula: ParsedFormula, codings: dict[str, State], nobs: int) -> list[Column]:
    if formula.nonlinear:
        return _parameter_columns(formula, codings)
    products = {
        ":".join(term): [[_choices(f, codings[f], part[f]) for f in term if f in part] for part in spanning]
        for term, spanning in zip(formula.terms, _codings_by_term(formula, codings))
    }
    widths = {term: sum(prod(map(len, choices)) for choices in parts) for term, parts in products.items()}
    widest = max(widths, key=widths.__getitem__, default="")
    # A term is fitted whole, even in a search.
    most = MAX_FITTED if widths.get(widest, 0) > MAX_FITTED else MAX_COLUMNS
    refuse_oversize(nobs, sum(widths.values()) + formula.intercept, widest, most)
    columns = [Column(INTERCEPT, INTERCEPT, ())] if formula.intercept and not formula.left.absorbs_constant else []
    for term, parts in products.items():
        for choices in parts:
            # As in R, the first factor varies fastest.
            for picks in product(*reversed(choices)):
                name = ":".join(name for name, _ in reversed(picks)) or INTERCEPT
                columns.append(Column(name, term, tuple(part for _, part in reversed(picks))))
    names = pd.Index([column.name for column in columns])
    if names.has_duplicates:
        raise MEVSError(f"Two coefficients would be called {names[names.duplicated()][0]!r}. Rename the column.")
    return columns


def _parameter_columns(formula: ParsedFormula, codings: dict[str, State]) -> list[Column]:
    assert formula.nonlinear
    columns = []
    for name in formula.parameters:
        if name not in formula.nonlinear.linear:
            columns.append(Column(name, name, None))
            continue
        node = formula.nonlinear.linear[name]
        if node and codings[text_of(node)]["suffixes"] != [""]:
            raise MEVSError(f"With start=, {name} must multiply one numeric column, not a factor or a basis.")
        columns.append(Column(name, name, ((text_of(node), 0),) if node else ()))
    return columns
