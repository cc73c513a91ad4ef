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
from .outcome import Screen
from .projection import Projection
from .screen import naive_terms


def terms_predicting(data: Candidates, term: int) -> list[int]:
    """The terms that an uncorrected forward search by EBIC takes to predict any of that term's columns."""
    allowed = data.term_of_column != term
    predictors: list[int] = []
    for column in data.terms.columns[term]:
        if data.variances[column]:
            chosen = _forward(data, data.columns[column], allowed)
            predictors += data.term_of_column[chosen].tolist()
    # A product or power of the term predicts it, and would change what it means.
    return [other for other in dict.fromkeys(predictors) if term not in data.parents_of(other)]


def _projection_on_smooths(data: Candidates) -> Projection:
    shares = data.row_weights / data.nobs
    basis = orthonormal(np.vstack([np.ones(data.nobs), data.smooth_columns]), data.row_weights)
    loadings = data.columns @ (data.centred(basis) * shares).T
    return Projection(data, basis, data.variances - (loadings**2).sum(axis=1))


def _forward(data: Candidates, target: Array, allowed: Array) -> list[int]:
    """The columns that least squares takes, for as long as EBIC falls. The smooths are in from the start."""
    projection = _projection_on_smooths(data)
    shares = projection.shares
    residuals = projection.residuals(target)
    # EBIC falls if a column explains more than this share of what is left.
    least_share = -np.expm1(-price("ebic", data.nobs, int(allowed.sum())) / data.nobs)
    most_columns = data.sample_size / np.log(data.sample_size)
    chosen: list[int] = []
    while len(chosen) < most_columns:
        usable = allowed & projection.is_new() & (data.variances > 0)
        gains = projection.gains(data.columns @ (residuals * shares), usable)
        best = int(gains.argmax())
        if gains[best] <= (residuals**2 @ shares) * least_share:
            break
        chosen.append(best)
        direction = projection.add(data.columns[best])
        residuals = residuals - (residuals @ (direction * shares)) * direction
    return chosen


def controlled(data: Candidates, label: str, of_response: Collection[str], options: Options) -> ModelData:
    """The data for that term's model. ``of_response`` are the terms that predict the response."""
    labels = data.terms.labels
    terms = [labels.index(term) for term in (label, *of_response)]
    terms += terms_predicting(data, labels.index(label))
    if options.hierarchy:
        terms += [parent for term in terms for parent in data.parents_of(term)]
    return data.narrowed({labels[term] for term in terms})


def unpenalised(options: Options) -> Options:
    """The same options with no penalty."""
    return replace(options, penalty=None, lam=None, keep=[], penalty_weights={})


def by_double_selection(
    data: Candidates, record: Record, options: Options, labels: list[str]
) -> tuple[Array, list[str]]:
    """Estimates, SEs and naive estimates (3, coefficients), NaN but for those terms; and their fits' cautions."""
    assert isinstance(record.pool, Screen)
    naive = record.pool.naive
    if naive is None:
        naive = naive_terms(data, options, "ebic")
    selected = [term for term, kept in zip(record.terms, record.kept) if kept]
    of_response = [*selected, *naive]
    position_of = {name: position for position, name in enumerate(data.names)}
    table = np.full((3, len(data.names)), np.nan)
    cautions = []
    with progress_bar("Double selection", len(labels)) as bar:
        for label in labels:
            try:
                model = controlled(data, label, of_response, options)
                selector = FullAnalysis(model).selector(unpenalised(options), Choice(options.criterion))
                positions = np.array([position_of[name] for name in model.names])
                kept = record.widened(record.kept)[positions]
                fit = full_fit_of(selector, kept)
            except MEVSError as error:
                cautions.append(f"{label} could not be fitted with its controls, and is blank. {first_clause(error)}.")
            else:
                of_term = np.array(selector.terms.of_coefficients) == label
                estimates = np.array([fit.params, fit.bse, naive_of_all(model, kept)])
                table[:, positions[of_term]] = estimates[:, of_term]
                said = [*model.cautions, *getattr(selector.full, "cautions", [])]
                cautions += [f"For {label}: {caution}" for caution in said if caution not in record.cautions]
            bar.update()
    return table, cautions
