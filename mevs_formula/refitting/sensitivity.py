"""The whole analysis again, over a range of assumed sizes of one error."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from ..estimation.estimator import Estimator
from ..estimation.problem import Problem
from ..exceptions import MEVSError, NoRootError
from ..fitting.model_run import ModelRun
from ..fitting.prediction import critical_value
from ..fitting.record import Record
from ..fitting.run import Choice
from ..formula.labels import find_label
from ..progress import progress_bar
from ..report import plots
from ..selection.options import Options


@dataclass(frozen=True, repr=False)
class Sensitivity:
    """``params``, ``bse`` and ``selected`` have a row for each assumed size; one that failed is blank.

    Where a size keeps a product or power that the fit dropped, its lower-order coefficients are given at
    the means of the other variables, so that every row estimates the same thing.
    """

    variable: str
    params: pd.DataFrame
    bse: pd.DataFrame
    selected: pd.Series
    #: Why each size that failed did so.
    failures: dict[float, str]
    #: What each fit had to warn of.
    cautions: dict[float, list[str]]
    #: What each fit's ``conf_int`` is made from: estimates and SEs. None in an outcome pickled by release 0.1.0.
    _unshrunk: Array | None = None

    def summary(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each size and coefficient: estimate, se, lower, upper, selected."""
        estimate, se = self.params.to_numpy().ravel(), self.bse.to_numpy().ravel()
        centre, unit = (estimate, se) if self._unshrunk is None else self._unshrunk.reshape(2, -1)
        margin = critical_value(alpha) * unit
        keys = pd.MultiIndex.from_product(
            [self.params.index, self.params.columns], names=[self.params.index.name, "term"]
        )
        columns = {"estimate": estimate, "se": se, "lower": centre - margin, "upper": centre + margin}
        return pd.DataFrame(columns | {"selected": np.isfinite(se)}, keys).reset_index()

    def plot(self, terms: Any = None, ax: Any = None) -> Any:
        """Estimates and 95% intervals against the assumed size: a panel for each coefficient ever selected."""
        names = list(self.params.columns)
        if terms is None:
            terms = [name for name in names if name != "Intercept" and self.bse[name].notna().any()] or names
        chosen = [names[find_label(term, names, "plot()")] for term in np.atleast_1d(terms).tolist()]
        return plots.sensitivity(self.summary(), chosen, self.variable, ax)

    def __repr__(self) -> str:
        table = self.params.T.to_string(float_format="{:.4g}".format)
        return f"Estimates by the assumed error of {self.variable} (0: dropped)\n{table}"


def _assumed_variances(problem: Problem, index: int, kind: str, sizes: Any) -> tuple[Array, Array]:
    try:
        values = np.array(sizes, dtype=float).ravel()
    except (TypeError, ValueError):
        values = np.array([np.nan])
    allowed = (values > 0) & (values <= 1) if kind == "reliability" else (values >= 0) & np.isfinite(values)
    if not (len(values) and allowed.all()):
        rule = "above 0 and at most 1" if kind == "reliability" else "0 or more"
        raise MEVSError(f"{kind}= must be a list of numbers, each {rule}.")
    if kind != "reliability":
        return values, values**2 if kind == "sd" else values
    return values, (1 - values) / problem.declared.variables[index].unreliability(problem.row_weights)


def sensitivity(
    problem: Problem, fitted: Record, options: Options, choice: Choice, name: str, sizes: dict[str, Any]
) -> Sensitivity:
    labels = [variable.label for variable in problem.declared.variables]
    index = find_label(name, labels, "sensitivity()")
    given = [kind for kind, values in sizes.items() if values is not None]
    if len(given) != 1:
        raise MEVSError("Give the sizes to try as exactly one of var=, sd= and reliability=.")
    values, variances = _assumed_variances(problem, index, given[0], sizes[given[0]])
    shown, unshrunk = np.full((2, 2, len(values), len(problem.names)), np.nan)
    at_means = problem.at_means(fitted.kept)

    def comparable(record: Record) -> Array:
        se = np.sqrt(np.abs(np.diag(at_means @ record.params_cov @ at_means.T)))
        return np.array([at_means @ record.params, np.where(record.kept, se, np.nan)])

    selected: list[list[str] | None] = [None] * len(values)
    failures, cautions = {}, {}
    with progress_bar("Sensitivity", len(values)) as bar:
        for row, variance in enumerate(variances):
            try:
                assumed = Problem(problem.recipe, problem.sample, problem.settings, {labels[index]: float(variance)})
                run = ModelRun(Estimator(assumed), options)
                record = run.chosen(choice)
                shown[:, row], selected[row] = comparable(record), record.term_labels(record.kept)
                with suppress(NoRootError):
                    unshrunk[:, row] = comparable(
                        run.chosen(replace(choice, refit=True)) if record.intervals_of_refit else record
                    )
                cautions[float(values[row])] = record.cautions
            except MEVSError as error:
                failures[float(values[row])] = str(error)
            bar.update()
    keys = pd.Index(values, name=given[0])
    params, bse = (pd.DataFrame(table, keys, problem.names) for table in shown)
    return Sensitivity(
        labels[index], params, bse, pd.Series(selected, keys, dtype=object), failures, cautions, unshrunk
    )
