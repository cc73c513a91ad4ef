"""The whole analysis again, over a range of assumed sizes of one error."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._arrays import Array
from ..design.data import ModelData
from ..exceptions import MEVSError, NoRootError
from ..labels import find_label
from ..progress import progress_bar
from ..report.intervals import coefficient_ses, critical_value
from ..report.plots.canvas import Panels
from ..report.plots.estimates import draw_sensitivity
from ..report.record import Record
from ..report.recording import record_of
from ..selection.options import Choice
from ..selection.selector import Selector
from .bootstrap import MOST_ROWS
from .repetition import Repetition

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: What labels an assumed size: a number, a pair of rates, or the position of a matrix.
Size = float | tuple[float, float]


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
    failures: dict[Size, str]
    cautions: dict[Size, list[str]]
    #: What each fit's ``conf_int`` is made from: estimates and SEs. An unpickled outcome may lack it.
    _unshrunk: Array | None = None
    #: Their degrees of freedom, or one for all.
    _dfs: Array | float = np.inf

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
        penalised = self.params.to_numpy().ravel()
        penalised_se = self.bse.to_numpy().ravel()
        if self._unshrunk is None:
            estimate = penalised
            se = penalised_se
        else:
            estimate, se = self._unshrunk.reshape(2, -1)
        margin = critical_value(alpha, np.ravel(self._dfs)) * se
        sizes = self.params.index.to_frame(index=False)
        terms = pd.DataFrame({"term": self.params.columns})
        return sizes.merge(terms, "cross").assign(
            estimate=estimate,
            se=se,
            lower=estimate - margin,
            upper=estimate + margin,
            selected=np.isfinite(penalised_se),
            penalized=penalised,
        )

    def plot(self, terms: str | Sequence[str] | None = None, ax: "Panels | None" = None) -> "Figure":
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
            ever_selected = [name for name in names if name != "Intercept" and self.bse[name].notna().any()]
            terms = ever_selected or names
        chosen = [names[find_label(term, names, "plot()")] for term in np.atleast_1d(terms).tolist()]
        return draw_sensitivity(self.summary(), chosen, self.variable, ax)

    def __repr__(self) -> str:
        shown = self.params
        if len(shown.columns) > MOST_ROWS:
            shown = shown.loc[:, self.bse.notna().any()]
        table = shown.T.to_string(float_format="{:.4g}".format)
        return f"Estimates by the assumed error of {self.variable} (0: dropped)\n{table}"


def shown_size(size: Size) -> str:
    """An assumed size as a warning names it."""
    return " and ".join(f"{value:g}" for value in np.atleast_1d(size))


def vary_error(
    repetition: Repetition, data: ModelData, names: list[str], name: str, sizes: Mapping[str, object]
) -> Sensitivity:
    """Repeat a fit whose coefficients have those ``names``, at each of the ``sizes`` of one error in the ``data``."""
    errors = data.declared.every
    error = errors[find_label(name, [error.label for error in errors], "sensitivity()")]
    given = {argument: values for argument, values in sizes.items() if values is not None}
    keys, assumptions = error.sizes_to_try(given, data.row_weights)

    # Each is estimates, SEs and degrees of freedom, by size and coefficient.
    penalised, unshrunk = np.full((2, 3, len(keys), len(names)), np.nan)
    selected_terms: list[list[str] | None] = [None for _ in keys]
    failures = {}
    cautions = {}
    with progress_bar("Sensitivity", len(keys)) as bar:
        for row, (key, assumption) in enumerate(zip(keys.tolist(), assumptions)):
            try:
                selector = repetition.selector({error.label: assumption})
                record = record_of(selector, repetition.choice)
                at_means = repetition.at_means(selector)
                penalised[:, row] = _comparable(record, at_means)
                selected_terms[row] = record.term_labels(record.kept)
                with suppress(NoRootError):
                    of_intervals = _of_intervals(record, selector, repetition.choice)
                    unshrunk[:, row] = _comparable(of_intervals, at_means)
                cautions[key] = record.cautions
            except MEVSError as failure:
                failures[key] = str(failure)
            bar.update()
    params, bse = (pd.DataFrame(table, keys, names) for table in penalised[:2])
    selected = pd.Series(selected_terms, keys, dtype=object)
    return Sensitivity(error.label, params, bse, selected, failures, cautions, unshrunk[:2], unshrunk[2])


def _of_intervals(record: Record, selector: Selector, choice: Choice) -> Record:
    """The fit that the record's intervals describe."""
    if record.intervals_of_refit:
        return record_of(selector, replace(choice, refit=True))
    return record


def _comparable(record: Record, at_means: Array) -> Array:
    """Estimates, SEs and their df, (3, coefficients), with the meaning that those of the original fit have."""
    se = coefficient_ses(at_means @ record.params_cov @ at_means.T)
    se = np.where(record.kept, se, np.nan)
    dfs = record.params_reference.df(at_means, record.params_cov)
    return np.array([record.widened(at_means @ record.params), record.widened(se, np.nan), record.widened(dfs, np.inf)])
