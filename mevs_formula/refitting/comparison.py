"""The selected terms, fitted by each method."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..design.data import ModelData
from ..exceptions import MEVSError, require_choice
from ..methods.method import Method
from ..methods.table import choices, choose_method, solve
from ..methods.weighted import rows_differ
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


def _applicable(data: ModelData, names: Any) -> dict[str, tuple[Method, ModelData]]:
    """A method that does not apply is refused if it was asked for, and otherwise left out."""
    names = [names] if isinstance(names, str) else names
    if names is not None and not (np.iterable(names) and (names := list(names))):
        raise MEVSError('methods= must name some methods, as in ["naive", "structural"].')
    found = {}
    for name in names or ["naive", *(name for name in choices()[1:] if name != "weighted" or rows_differ(data))]:
        require_choice("methods", name, choices())
        try:
            method = choose_method(own := data.for_method(name))
        except MEVSError:
            if names:
                raise
        else:
            found[method.name] = method, own
    return found


def compare(data: ModelData, record: Record, options: Options, names: Any) -> Comparison:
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
