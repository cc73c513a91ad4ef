"""Estimates that do not lean on a selection."""

from collections.abc import Iterable

import numpy as np

from .._arrays import Array
from ..design.data import ModelData
from ..exceptions import MEVSError
from ..labels import find_label
from ..methods.table import NAIVE
from ..selection.pool import Pool


def named_coefficients(pool: Pool, terms: str | Iterable[str]) -> Array:
    """Which of the pool's coefficients belong to the ``terms``, each of which may also name one coefficient."""
    if isinstance(terms, str):
        terms = [terms]
    typed = []
    if np.iterable(terms):
        typed = list(terms)
    if not typed:
        raise MEVSError("terms= must be a term's label or a list of labels.")
    known = list(dict.fromkeys([*pool.terms, *pool.names]))
    labels = [known[find_label(term, known, "terms=")] for term in typed]
    return np.isin(pool.terms, labels) | np.isin(pool.names, labels)


def naive_of_all(data: ModelData, kept: Array) -> Array:
    """The full fit with the error ignored, with the meaning that the ``kept`` coefficients have. NaN if it fails."""
    try:
        fit = NAIVE.fit(data.for_method(NAIVE))
        return fit.data.at_means(kept) @ fit.root.params[: len(kept)]
    except MEVSError:
        return np.full(len(kept), np.nan)
