"""The bootstrap: the whole analysis again, error sizes and selection included, on resampled rows."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed, wrap_non_picklable_objects

from .._arrays import Array
from .._threads import one_thread
from ..design.candidates import Candidates
from ..design.data import ModelData
from ..design.sample import Sample
from ..design.settings import Settings
from ..design.spec import ModelSpec
from ..exceptions import MEVSError, shown
from ..methods.screening import fitted_data, select
from ..methods.simex import random_generator
from ..methods.table import as_used
from ..progress import progress_bar
from ..report import plots
from ..report.prediction import critical_value
from ..report.record import Record
from ..report.recording import record_of
from ..selection.options import Choice, Options
from ..selection.terms import INTERCEPTS

MOST_ROWS = 40


@dataclass(frozen=True, repr=False)
class Bootstrap:
    """The outcome of ``results.bootstrap``.

    Every resample estimates what ``estimate`` does. Where one keeps a product or power that the fit dropped, its
    lower-order coefficients are given at the means of the other variables, not at 0.

    Attributes
    ----------
    estimate : Series
        The fit's own coefficients.
    params : DataFrame
        A row for each resample that could be fitted, with 0 for a dropped coefficient.
    frequencies : Series
        The share of those resamples in which each term was selected.
    failures : dict
        How many resamples failed with each message.
    """

    estimate: pd.Series
    params: pd.DataFrame
    frequencies: pd.Series
    failures: dict[str, int]
    #: ``frequencies`` by coefficient; None in an outcome pickled by release 0.1.0.
    _shares: pd.Series | None = None

    @property
    def n_failed(self) -> int:
        """How many resamples failed and are left out."""
        return sum(self.failures.values())

    @property
    def bse(self) -> pd.Series:
        """The SD of each coefficient over the resamples."""
        return self.params.std()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals, which allow for the selection.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the intervals' level.

        Returns
        -------
        DataFrame
            ``lower, upper``.
        """
        critical_value(alpha)
        return self.params.quantile([alpha / 2, 1 - alpha / 2]).T.set_axis(["lower", "upper"], axis=1)

    def summary(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each coefficient.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the intervals' level.

        Returns
        -------
        DataFrame
            ``estimate, selected, se, lower, upper``.
        """
        shares = (self.params != 0).mean() if self._shares is None else self._shares
        columns = {"estimate": self.estimate, "selected": shares, "se": self.bse}
        return pd.DataFrame(columns).join(self.conf_int(alpha))

    def plot(self, ax: Any = None) -> Any:
        """Plot each term's selection frequency.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        Figure
            The figure drawn on.
        """
        return plots.frequencies(self.frequencies, len(self.params), ax)

    def __repr__(self) -> str:
        rows = self.summary()
        table = (rows.nlargest(MOST_ROWS, "selected") if len(rows) > MOST_ROWS else rows).to_string(
            float_format="{:.4g}".format
        )
        table += f"\nand {len(rows) - MOST_ROWS:,} more, selected no more often; see summary()" * (
            len(rows) > MOST_ROWS
        )
        return f"Bootstrap: {len(self.params)} resamples fitted, {self.n_failed} failed\n{table}"


def _resample(
    kind: type[ModelData | Candidates],
    spec: ModelSpec,
    sample: Sample,
    settings: Settings,
    options: Options,
    choice: Choice,
    kept: Array,
    seed: int,
) -> tuple[Array, Array] | str:
    """The coefficients and which are kept, or why there are none."""
    random = np.random.default_rng(seed)
    # The number of BLAS threads changes the rounding, and workers differ in it.
    with one_thread():
        try:
            selector = select(kind(spec, sample.resampled(random), settings), replace(options, seed=random), choice)
            record = record_of(selector, choice)
        except MEVSError as error:
            return str(error)
    # A screen passes other terms each time, so only the resample knows how to give its own the fit's meaning.
    params = (
        fitted_data(selector).at_means(kept[record.positions]) @ record.params if record.screening else record.params
    )
    return record.widened(params), record.widened(record.kept)


def bootstrap(
    data: ModelData | Candidates,
    record: Record,
    options: Options,
    choice: Choice,
    count: int,
    seed: Any,
    n_jobs: int | None,
) -> Bootstrap:
    if not (isinstance(count, int | np.integer) and count >= 2):
        raise MEVSError(f"n={shown(count)} must be a whole number of resamples, 2 or more.")
    if not (n_jobs is None or (isinstance(n_jobs, int | np.integer) and n_jobs)):
        raise MEVSError(f"n_jobs={shown(n_jobs)} must be a number of processes, or -1 for all.")
    # The multiprocessing backend can neither send the caller's functions nor hand back results as they come.
    task = wrap_non_picklable_objects(
        partial(
            _resample,
            type(data),
            data.spec,
            data.sample,
            as_used(data.settings, record.method),
            options,
            choice,
            record.widened(record.kept),
        ),
        False,
    )
    try:
        parallel = Parallel(n_jobs, return_as="generator")
    except ValueError:
        parallel = Parallel(n_jobs)
    seeds = random_generator(seed).integers(2**63, size=count).tolist()
    outcomes = []
    with one_thread(), progress_bar("Bootstrap", count) as bar:
        for outcome in parallel(delayed(task)(s) for s in seeds):
            outcomes.append(outcome)
            bar.update()
    failures = Counter(outcome for outcome in outcomes if isinstance(outcome, str))
    fitted = {number: outcome for number, outcome in enumerate(outcomes) if not isinstance(outcome, str)}
    if len(fitted) < 2:
        raise MEVSError(f"Nearly every resample failed. The commonest cause: {failures.most_common(1)[0][0]}")
    coefs, kept = (np.array(part) for part in zip(*fitted.values()))
    if isinstance(data, ModelData):
        coefs = coefs @ data.at_means(record.kept).T
    names, shares = record.every_name, kept.mean(axis=0)
    frequencies = {term: share for term, share in zip(record.every_term, shares) if term not in INTERCEPTS}
    return Bootstrap(
        pd.Series(record.widened(record.params), names),
        pd.DataFrame(coefs, list(fitted), names),
        pd.Series(frequencies, dtype=float),
        dict(failures.most_common()),
        pd.Series(shares, names),
    )
