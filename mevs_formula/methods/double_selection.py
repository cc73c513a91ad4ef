"""One term's interval when there are too many terms to fit, by double selection.

The term is fitted, corrected and unpenalised, beside those that predict the response and those that predict its own
reading. A term that both searches miss is too weak on both counts to confound it much.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from .._arrays import Array, orthonormal
from ..design.candidates import Candidates
from ..design.data import ModelData
from ..selection.criteria import price
from ..selection.options import Options
from .forward import EXPLAINED


def predictors_of(data: Candidates, term: int) -> list[int]:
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
    terms = [labels.index(own) for own in (label, *of_response)] + predictors_of(data, labels.index(label))
    if options.hierarchy:
        terms += [parent for term in terms for parent in data.parents_of(term)]
    return data.narrowed({labels[term] for term in terms})


def unpenalised(options: Options) -> Options:
    return replace(options, penalty=None, lam=None, keep=[], penalty_weights={})
