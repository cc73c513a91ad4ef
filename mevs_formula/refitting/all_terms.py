"""Estimates that do not lean on a selection."""

from contextlib import suppress
from typing import Any

import numpy as np

from .._arrays import Array
from ..design.candidates import Candidates
from ..design.data import ModelData
from ..exceptions import MEVSError, first_clause
from ..labels import find_label
from ..methods.double_selection import controlled, unpenalised
from ..methods.screening import naive_terms, select
from ..methods.table import METHODS
from ..progress import progress_bar
from ..report.record import Record
from ..report.unselected import full_fit_of
from ..selection.options import Choice, Options


def chosen_coefficients(record: Record, terms: Any) -> Array:
    """Those of the ``terms``, each of which may also name one coefficient; or by default those worth showing."""
    if terms is None:
        return record.widened(record.kept) if record.screening else np.ones(len(record.names), dtype=bool)
    terms = [terms] if isinstance(terms, str) else terms
    if not (np.iterable(terms) and (terms := list(terms))):
        raise MEVSError("terms= must be a term's label or a list of labels.")
    known = list(dict.fromkeys([*record.every_term, *record.every_name]))
    labels = [known[find_label(term, known, "terms=")] for term in terms]
    return np.isin(record.every_term, labels) | np.isin(record.every_name, labels)


def naive_of_all(data: ModelData, kept: Array) -> Array:
    """The full fit with the error ignored, with the meaning that the ``kept`` coefficients have. NaN if it fails."""
    with suppress(MEVSError):
        fit = METHODS["naive"].solve(data.for_method("naive"), None, lambda: None)
        return fit.data.at_means(kept) @ fit.root.params[: len(kept)]
    return np.full(len(kept), np.nan)


def by_double_selection(
    data: Candidates, record: Record, options: Options, labels: list[str]
) -> tuple[Array, list[str]]:
    """Estimates, SEs and naive estimates (3, coefficients), NaN but for those terms; and their fits' cautions."""
    assert record.screening
    if (naive := record.screening.get("naive")) is None:
        naive = naive_terms(data, options, "ebic")
    of_response = [*(term for term, kept in zip(record.terms, record.kept) if kept), *naive]
    position_of = {name: position for position, name in enumerate(data.names)}
    found, cautions = np.full((3, len(data.names)), np.nan), []
    with progress_bar("Double selection", len(labels)) as bar:
        for label in labels:
            try:
                own = controlled(data, label, of_response, options)
                selector = select(own, unpenalised(options), Choice(options.criterion))
                positions = np.array([position_of[name] for name in own.names])
                kept, rows = record.widened(record.kept)[positions], np.array(selector.terms.of_each) == label
                fit = full_fit_of(selector, kept)
            except MEVSError as error:
                cautions.append(f"{label} could not be fitted with its controls, and is blank. {first_clause(error)}.")
            else:
                found[:, positions[rows]] = np.array([fit["params"], fit["bse"], naive_of_all(own, kept)])[:, rows]
                said = [*own.cautions, *getattr(selector.full, "cautions", [])]
                cautions += [f"For {label}: {caution}" for caution in said if caution not in record.cautions]
            bar.update()
    return found, cautions
