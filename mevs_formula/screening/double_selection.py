"""One term's interval when there are too many terms to fit, by double selection.

The term is fitted, corrected and unpenalised, beside those that predict the response and those that predict its own
reading. A term that both searches miss is too weak on both counts to confound it much.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from .._arrays import Array, orthonormal
from ..design.data import ModelData
from ..exceptions import MEVSError, first_clause
from ..methods.analysis import FullAnalysis
from ..progress import progress_bar
from ..refitting.all_terms import naive_of_all
from ..report.record import Record
from ..report.unselected import full_fit_of
from ..selection.criteria import price
from ..selection.options import Choice, Options
from .candidates import Candidates
from .forward import EXPLAINED
from .outcome import Screen
from .screen import naive_terms


def terms_predicting(data: Candidates, term: int) -> list[int]:
    """The terms that an uncorrected forward search by EBIC takes to predict any of that term's columns."""
    owner = np.repeat(np.arange(len(data.terms.labels)), [len(own) for own in data.terms.columns])
    found: list[int] = []
    for column in data.terms.columns[term]:
        if data.variances[column]:
            found += owner[_forward(data, data.columns[column], owner != term)].tolist()
    # A product or power of the term predicts it, and would change what it means.
    return [own for own in dict.fromkeys(found) if term not in data.parents_of(own)]


def _forward(data: Candidates, target: Array, allowed: Array) -> list[int]:
    """Columns by least squares, for as long as EBIC falls. The smooths are in from the start."""
    shares, size = data.row_weights / data.nobs, data.sample_size
    basis = orthonormal(np.vstack([np.ones(data.nobs), data.smooth_columns]), data.row_weights)
    left = data.variances - ((data.columns @ (data.centred(basis) * shares).T) ** 2).sum(axis=1)
    residuals = target - (basis @ (target * shares)) @ basis
    each = price("ebic", data.nobs, int(allowed.sum()))
    chosen: list[int] = []
    while len(chosen) < size / np.log(size):
        usable = allowed & (left > EXPLAINED * data.variances) & (data.variances > 0)
        gains = (data.columns @ (residuals * shares)) ** 2 / np.where(usable, left, np.inf)
        best, total = int(gains.argmax()), residuals**2 @ shares
        if gains[best] <= -total * np.expm1(-each / data.nobs):
            break
        chosen.append(best)
        column = data.columns[best] - (basis @ (data.columns[best] * shares)) @ basis
        column /= np.sqrt(column**2 @ shares)
        basis = np.vstack([basis, column])
        residuals = residuals - (residuals @ (column * shares)) * column
        left -= (data.columns @ (column * shares)) ** 2
    return chosen


def controlled(data: Candidates, label: str, of_response: Collection[str], options: Options) -> ModelData:
    """The data for that term's model. ``of_response`` are the terms that predict the response."""
    labels = data.terms.labels
    terms = [labels.index(own) for own in (label, *of_response)] + terms_predicting(data, labels.index(label))
    if options.hierarchy:
        terms += [parent for term in terms for parent in data.parents_of(term)]
    return data.narrowed({labels[term] for term in terms})


def unpenalised(options: Options) -> Options:
    return replace(options, penalty=None, lam=None, keep=[], penalty_weights={})


def by_double_selection(
    data: Candidates, record: Record, options: Options, labels: list[str]
) -> tuple[Array, list[str]]:
    """Estimates, SEs and naive estimates (3, coefficients), NaN but for those terms; and their fits' cautions."""
    assert isinstance(record.pool, Screen)
    if (naive := record.pool.naive) is None:
        naive = naive_terms(data, options, "ebic")
    of_response = [*(term for term, kept in zip(record.terms, record.kept) if kept), *naive]
    position_of = {name: position for position, name in enumerate(data.names)}
    found, cautions = np.full((3, len(data.names)), np.nan), []
    with progress_bar("Double selection", len(labels)) as bar:
        for label in labels:
            try:
                own = controlled(data, label, of_response, options)
                selector = FullAnalysis(own).selector(unpenalised(options), Choice(options.criterion))
                positions = np.array([position_of[name] for name in own.names])
                kept, rows = record.widened(record.kept)[positions], np.array(selector.terms.of_coefficients) == label
                fit = full_fit_of(selector, kept)
            except MEVSError as error:
                cautions.append(f"{label} could not be fitted with its controls, and is blank. {first_clause(error)}.")
            else:
                found[:, positions[rows]] = np.array([fit.params, fit.bse, naive_of_all(own, kept)])[:, rows]
                said = [*own.cautions, *getattr(selector.full, "cautions", [])]
                cautions += [f"For {label}: {caution}" for caution in said if caution not in record.cautions]
            bar.update()
    return found, cautions
