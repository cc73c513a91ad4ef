"""The selected terms, fitted by each method."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..design.data import ModelData
from ..exceptions import MEVSError
from ..methods.choice import choose_method
from ..methods.method import Method
from ..methods.solve import solve
from ..methods.table import requestable, requested_method
from ..progress import progress_bar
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
        notes = [*self.failures.items(), *((name, text) for name, own in self.cautions.items() for text in own)]
        table = cells.where(self.params.notna(), "failed").to_string()
        return "\n".join(["Unpenalised estimates (SE) by method", table, *(f"{name}: {text}" for name, text in notes)])


def _applicable(data: ModelData, names: str | Iterable[str] | None) -> dict[str, tuple[Method, ModelData]]:
    """A method that does not apply is refused if it was asked for, and otherwise left out."""
    found = {}
    for requested in _worth_comparing(data) if names is None else _named(names):
        try:
            for_method = data.for_method(requested)
            method = choose_method(for_method)
        except MEVSError:
            if names is not None:
                raise
        else:
            found[method.name] = method, for_method
    return found


def _worth_comparing(data: ModelData) -> list[Method | None]:
    """The naive fit comes first."""
    methods = [method for method in requestable() if method.is_worth_comparing(data)]
    return [*sorted(methods, key=lambda method: method.corrects)]


def _named(names: str | Iterable[str]) -> list[Method | None]:
    if isinstance(names, str):
        names = [names]
    listed = list(names) if np.iterable(names) else []
    if not listed:
        raise MEVSError('methods= must name some methods, as in ["naive", "structural"].')
    return [requested_method(name, "methods") for name in listed]


def compare(data: ModelData, record: Record, options: Options, names: str | Iterable[str] | None) -> Comparison:
    methods, size = _applicable(data, names), len(record.names)
    options = replace(options, penalty=None, seed=0 if options.seed is None else options.seed)
    tables, failures, cautions = np.full((2, size, len(methods)), np.nan), {}, {}
    with progress_bar("Comparing") as bar:
        for column, (name, (method, own)) in enumerate(methods.items()):
            try:
                fit = solve(method, own, options, bar.update)
                coefs, cov = fit.of_terms(record.kept)
                tables[:, :, column], cautions[name] = (
                    (coefs[:size], np.sqrt(np.abs(np.diag(cov)[:size]))),
                    fit.cautions,
                )
            except MEVSError as error:
                failures[name] = str(error)
    params, bse = (pd.DataFrame(table, record.names, list(methods))[record.kept] for table in tables)
    return Comparison(params, bse, failures, cautions)
