"""The selected terms, fitted by each method."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..design.data import ModelData
from ..exceptions import MEVSError
from ..methods.choice import choose_method
from ..methods.method import Method
from ..methods.solve import solve_each
from ..methods.table import requestable, requested_method
from ..progress import progress_bar
from ..report.intervals import coefficient_ses
from ..report.record import Record
from ..selection.options import Options


@dataclass(frozen=True, repr=False)
class Comparison:
    """The outcome of ``results.compare``. It prints as one table.

    Attributes
    ----------
    params, bse : DataFrame
        A row for each selected coefficient and a column for each method. A method that failed is blank.
    failures : dict
        Why each method that failed did so.
    cautions : dict
        What each method had to warn of.
    """

    params: pd.DataFrame
    bse: pd.DataFrame
    failures: dict[str, str]
    cautions: dict[str, list[str]]

    def __repr__(self) -> str:
        cells = self.params.map("{:.4g}".format) + self.bse.map(" ({:.3g})".format)
        table = cells.where(self.params.notna(), "failed").to_string()
        lines = ["Unpenalised estimates (SE) by method", table]
        lines += [f"{name}: {reason}" for name, reason in self.failures.items()]
        for name, cautions in self.cautions.items():
            lines += [f"{name}: {caution}" for caution in cautions]
        return "\n".join(lines)


def _applicable(
    imputations: list[ModelData], names: str | Iterable[str] | None
) -> dict[str, tuple[Method, list[ModelData]]]:
    """Each method by its name, with the data as it sees them.

    A method that does not apply is refused if it was asked for, and otherwise left out.
    """
    candidates = _worth_comparing(imputations[0]) if names is None else _named(names)
    applicable = {}
    for requested in candidates:
        try:
            for_method = [data.for_method(requested) for data in imputations]
            method, *_ = map(choose_method, for_method)
        except MEVSError:
            if names is not None:
                raise
        else:
            applicable[method.name] = method, for_method
    return applicable


def _worth_comparing(data: ModelData) -> list[Method | None]:
    """The methods that are compared by default, with the naive fit first."""
    methods = [method for method in requestable() if method.is_worth_comparing(data)]
    return [*sorted(methods, key=lambda method: method.corrects)]


def _named(names: str | Iterable[str]) -> list[Method | None]:
    if isinstance(names, str):
        names = [names]
    listed = []
    if np.iterable(names):
        listed = list(names)
    if not listed:
        raise MEVSError('methods= must name some methods, as in ["naive", "structural"].')
    return [requested_method(name, "methods") for name in listed]


def compare(
    imputations: list[ModelData], record: Record, options: Options, names: str | Iterable[str] | None
) -> Comparison:
    """The terms that the ``record`` selects, fitted by the methods with those ``names`` or by all that apply."""
    methods = _applicable(imputations, names)
    size = len(record.names)
    options = replace(options, penalty=None)
    if options.seed is None:
        options = replace(options, seed=0)
    estimates = np.full((size, len(methods)), np.nan)
    ses = np.full_like(estimates, np.nan)
    failures = {}
    cautions = {}
    with progress_bar("Comparing") as bar:
        for column, name in enumerate(methods):
            method, for_method = methods[name]
            try:
                fit = solve_each(method, for_method, options, bar.update)
                coefs, cov = fit.of_terms(record.kept)
                cautions[name] = fit.cautions
            except MEVSError as error:
                failures[name] = str(error)
                continue
            estimates[:, column] = coefs[:size]
            ses[:, column] = coefficient_ses(cov)[:size]
    params = pd.DataFrame(estimates, record.names, list(methods))
    bse = pd.DataFrame(ses, record.names, list(methods))
    return Comparison(params[record.kept], bse[record.kept], failures, cautions)
