"""The whole analysis again, over a range of assumed sizes of one error."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from ..design.candidates import Candidates
from ..design.data import ModelData
from ..exceptions import MEVSError, NoRootError
from ..labels import find_label
from ..measurement.misclassification import RATE_ARGUMENTS
from ..methods.screening import fitted_data, select
from ..methods.table import as_used
from ..progress import progress_bar
from ..report import plots
from ..report.prediction import critical_value
from ..report.record import Record
from ..report.recording import record_of
from ..selection.options import Choice, Options
from .bootstrap import MOST_ROWS


@dataclass(frozen=True, repr=False)
class Sensitivity:
    """The outcome of ``results.sensitivity``.

    Every size estimates the same thing. Where one keeps a product or power that the fit dropped, its lower-order
    coefficients are given at the means of the other variables, not at 0.

    Attributes
    ----------
    variable : str
        The label of the ``me()`` variable.
    params, bse : DataFrame
        A row for each assumed size; one that failed is blank.
    selected : Series
        The terms selected at each size.
    failures : dict
        Why each size that failed did so.
    cautions : dict
        What each size's fit had to warn of.
    """

    variable: str
    params: pd.DataFrame
    bse: pd.DataFrame
    selected: pd.Series
    failures: dict[Any, str]
    cautions: dict[Any, list[str]]
    #: What each fit's ``conf_int`` is made from: estimates and SEs. None in an outcome pickled by release 0.1.0.
    _unshrunk: Array | None = None

    def summary(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each size and coefficient.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the intervals' level.

        Returns
        -------
        DataFrame
            The size, then ``term, estimate, se, lower, upper, selected, penalized``. As in ``tidy()``, the estimate
            and its interval are the refit's where the penalty still shrinks, and ``penalized`` holds ``params``.
        """
        penalised, penalised_se = self.params.to_numpy().ravel(), self.bse.to_numpy().ravel()
        estimate, se = (penalised, penalised_se) if self._unshrunk is None else self._unshrunk.reshape(2, -1)
        margin = critical_value(alpha) * se
        keys = self.params.index.to_frame(index=False).merge(pd.DataFrame({"term": self.params.columns}), "cross")
        columns = {"estimate": estimate, "se": se, "lower": estimate - margin, "upper": estimate + margin}
        return keys.assign(**columns, selected=np.isfinite(penalised_se), penalized=penalised)

    def plot(self, terms: Any = None, ax: Any = None) -> Any:
        """Plot estimates and 95% intervals against the assumed size.

        Parameters
        ----------
        terms : str or list of str, optional
            By default a panel for each coefficient that was ever selected.
        ax : Axes or array of Axes, optional
            One for each panel; by default a new figure.

        Returns
        -------
        Figure
            The figure drawn on.
        """
        names = list(self.params.columns)
        if terms is None:
            terms = [name for name in names if name != "Intercept" and self.bse[name].notna().any()] or names
        chosen = [names[find_label(term, names, "plot()")] for term in np.atleast_1d(terms).tolist()]
        return plots.sensitivity(self.summary(), chosen, self.variable, ax)

    def __repr__(self) -> str:
        shown = self.params.loc[:, self.bse.notna().any() | (self.params.shape[1] <= MOST_ROWS)]
        table = shown.T.to_string(float_format="{:.4g}".format)
        return f"Estimates by the assumed error of {self.variable} (0: dropped)\n{table}"


def _numbers(sizes: Any) -> Array:
    try:
        return np.array(sizes, dtype=float).ravel()
    except (TypeError, ValueError):
        return np.array([np.nan])


def _assumed_variances(data: ModelData, index: int, kind: str, sizes: Any) -> tuple[Array, Array]:
    values = _numbers(sizes)
    allowed = (values > 0) & (values <= 1) if kind == "reliability" else (values >= 0) & np.isfinite(values)
    if not (len(values) and allowed.all()):
        rule = "above 0 and at most 1" if kind == "reliability" else "0 or more"
        raise MEVSError(f"{kind}= must be a list of numbers, each {rule}.")
    if kind != "reliability":
        return values, values**2 if kind == "sd" else values
    if index == len(data.declared.variables) or np.isnan(
        share := data.declared.variables[index].unreliability(data.row_weights)
    ):
        raise MEVSError("Only a classical error in a covariate has a reliability. Give var= or sd=.")
    return values, (1 - values) / share


def shown_size(size: Any) -> str:
    return " and ".join(f"{own:g}" for own in np.atleast_1d(size))


def _assumed_rates(label: str, given: dict[str, Any]) -> tuple[pd.Index, list[Any]]:
    if not given or not (given.keys() <= {"sensitivity", "specificity"} or given.keys() == {"matrix"}):
        raise MEVSError(
            f"{label} is misclassified. Give the rates to try as sensitivity= and specificity=, or matrix=."
        )
    if "matrix" in given:
        matrices = given["matrix"]
        if not isinstance(matrices, list | tuple | np.ndarray) or not len(matrices) or np.ndim(matrices[0]) != 2:
            raise MEVSError("matrix= must be a list of matrices, each as in me(g, matrix=).")
        return pd.RangeIndex(len(matrices), name="matrix"), [{"matrix": own} for own in matrices]
    rates = {name: _numbers(own) for name, own in given.items()}
    for name, own in rates.items():
        if not (len(own) and ((own >= 0) & (own <= 1)).all()):
            raise MEVSError(f"{name}= must be a list of numbers, each from 0 to 1.")
    keys = pd.MultiIndex.from_product(list(rates.values()), names=list(rates))
    assumed = [dict(zip(rates, own)) for own in keys]
    varying = [name for name, own in rates.items() if len(own) > 1] or list(rates)[:1]
    return keys if len(varying) > 1 else keys.get_level_values(varying[0]), assumed


def _assumptions(data: ModelData, name: str, sizes: dict[str, Any]) -> tuple[str, pd.Index, list[Any]]:
    """The variable's label, the outcome's index, and what ``ModelData`` is to assume for each entry."""
    labels = data.declared.labels + ([data.response_error.label] if data.response_error else [])
    every = labels + [own.label for own in data.declared_rates]
    index = find_label(name, every, "sensitivity()")
    label, given = every[index], {kind: values for kind, values in sizes.items() if values is not None}
    if index >= len(labels):
        return label, *_assumed_rates(label, given)
    if len(given) != 1 or (kind := min(given)) in RATE_ARGUMENTS:
        raise MEVSError("Give the sizes to try as exactly one of var=, sd= and reliability=.")
    values, variances = _assumed_variances(data, index, kind, given[kind])
    return label, pd.Index(values, name=kind), variances.tolist()


def vary_error(
    data: ModelData | Candidates, fitted: Record, options: Options, choice: Choice, name: str, sizes: dict[str, Any]
) -> Sensitivity:
    own = data if isinstance(data, ModelData) else data.alone(data.find(name, "sensitivity()"))
    label, keys, assumptions = _assumptions(own, name, sizes)
    values = keys.tolist()
    shown, unshrunk = np.full((2, 2, len(values), len(data.names)), np.nan)
    kept = fitted.widened(fitted.kept)
    shared = data.at_means(kept) if isinstance(data, ModelData) else None

    def comparable(record: Record, at_means: Array) -> Array:
        se = np.sqrt(np.abs(np.diag(at_means @ record.params_cov @ at_means.T)))
        return np.array(
            [record.widened(at_means @ record.params), record.widened(np.where(record.kept, se, np.nan), np.nan)]
        )

    selected: list[list[str] | None] = [None] * len(values)
    failures, cautions = {}, {}
    with progress_bar("Sensitivity", len(values)) as bar:
        for row, assumption in enumerate(assumptions):
            try:
                assumed = type(data)(data.spec, data.sample, as_used(data.settings, fitted.method), {label: assumption})
                selector = select(assumed, options, choice)
                record = record_of(selector, choice)
                # A screen may pass other terms at each size.
                at_means = fitted_data(selector).at_means(kept[record.positions]) if shared is None else shared
                shown[:, row], selected[row] = comparable(record, at_means), record.term_labels(record.kept)
                with suppress(NoRootError):
                    unshrunk[:, row] = comparable(
                        record_of(selector, replace(choice, refit=True)) if record.intervals_of_refit else record,
                        at_means,
                    )
                cautions[values[row]] = record.cautions
            except MEVSError as error:
                failures[values[row]] = str(error)
            bar.update()
    params, bse = (pd.DataFrame(table, keys, data.names) for table in shown)
    return Sensitivity(label, params, bse, pd.Series(selected, keys, dtype=object), failures, cautions, unshrunk)
