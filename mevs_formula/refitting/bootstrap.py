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
from ..exceptions import MEVSError, shown
from ..methods.simex import random_generator
from ..progress import progress_bar
from ..report import plots
from ..report.prediction import critical_value
from ..report.record import Record
from ..report.recording import record_of
from ..selection.options import Seed
from ..selection.terms import INTERCEPTS
from .repetition import Repetition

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
    #: ``frequencies`` by coefficient; an unpickled outcome may lack it.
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


def _resample(repetition: Repetition, seed: int) -> tuple[Array, Array] | str:
    """The coefficients and which are kept, or why there are none."""
    random = np.random.default_rng(seed)
    # The number of BLAS threads changes the rounding, and workers differ in it.
    with one_thread():
        try:
            sample = repetition.sample.resampled(random)
            selector = replace(repetition, sample=sample, options=replace(repetition.options, seed=random)).selector()
            record = record_of(selector, repetition.choice)
        except MEVSError as error:
            return str(error)
    params = repetition.at_means(selector) @ record.params
    return record.widened(params), record.widened(record.kept)


def bootstrap(repetition: Repetition, record: Record, count: int, seed: Seed, n_jobs: int | None) -> Bootstrap:
    """Repeat the fit that the ``record`` describes, on ``count`` resamples."""
    if not (isinstance(count, int | np.integer) and count >= 2):
        raise MEVSError(f"n={shown(count)} must be a whole number of resamples, 2 or more.")
    if not (n_jobs is None or (isinstance(n_jobs, int | np.integer) and n_jobs)):
        raise MEVSError(f"n_jobs={shown(n_jobs)} must be a number of processes, or -1 for all.")
    # The multiprocessing backend can neither send the caller's functions nor hand back results as they come.
    task = wrap_non_picklable_objects(partial(_resample, repetition), False)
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
    names, shares = record.pool.names, kept.mean(axis=0)
    frequencies = {term: share for term, share in zip(record.pool.terms, shares) if term not in INTERCEPTS}
    return Bootstrap(
        pd.Series(record.widened(record.params), names),
        pd.DataFrame(coefs, list(fitted), names),
        pd.Series(frequencies, dtype=float),
        dict(failures.most_common()),
        pd.Series(shares, names),
    )
