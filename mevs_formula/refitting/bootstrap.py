"""The bootstrap: the whole analysis again, error sizes and selection included, on resampled rows."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from joblib import Parallel, delayed, wrap_non_picklable_objects
from scipy import stats

from .._arrays import Array
from .._threads import one_thread
from ..exceptions import MEVSError, shown
from ..methods.simex import random_generator
from ..progress import progress_bar
from ..report.intervals import critical_value
from ..report.plots.selection import draw_frequencies
from ..report.record import Record
from ..report.recording import record_of
from ..selection.options import Seed
from ..selection.terms import INTERCEPTS
from .repetition import Repetition

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: An outcome prints no more coefficients than this, if it can leave some out.
MOST_ROWS = 40

#: The coefficients of one resample and which of them are kept, or why there are none.
Draw = tuple[Array, Array] | str


@dataclass(frozen=True, repr=False)
class Bootstrap:
    """The outcome of ``results.bootstrap``.

    Every resample estimates what ``estimate`` does. Where one keeps a product or power that the fit dropped, its
    lower-order coefficients are given at the means of the other variables, not at 0.

    Attributes
    ----------
    estimate : Series
        The original fit's coefficients.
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
    #: The degrees of freedom of each coefficient's SE, or one for all.
    _dfs: Array | float = np.inf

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

        For a survey or imputed data, the percentiles are moved out as far as t's are from the normal's.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the intervals' level.

        Returns
        -------
        DataFrame
            ``lower, upper``.
        """
        half_widths = np.broadcast_to(critical_value(alpha, self._dfs), len(self.estimate))
        tails = np.where(np.isinf(self._dfs), alpha / 2, stats.norm.sf(half_widths))
        ends = [np.quantile(draws, [tail, 1 - tail]) for draws, tail in zip(self.params.to_numpy().T, tails)]
        return pd.DataFrame(ends, self.params.columns, ["lower", "upper"])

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
        shares = self._shares
        if shares is None:
            shares = (self.params != 0).mean()
        columns = {"estimate": self.estimate, "selected": shares, "se": self.bse}
        return pd.DataFrame(columns).join(self.conf_int(alpha))

    def plot(self, ax: "Axes | None" = None) -> "Figure":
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
        return draw_frequencies(self.frequencies, len(self.params), ax)

    def __repr__(self) -> str:
        rows = self.summary()
        more = ""
        if len(rows) > MOST_ROWS:
            more = f"\nand {len(rows) - MOST_ROWS:,} more, selected no more often; see summary()"
            rows = rows.nlargest(MOST_ROWS, "selected")
        table = rows.to_string(float_format="{:.4g}".format)
        return f"Bootstrap: {len(self.params)} resamples fitted, {self.n_failed} failed\n{table}{more}"


def _resample(repetition: Repetition, seed: int) -> Draw:
    random = np.random.default_rng(seed)
    # The number of BLAS threads changes the rounding, and workers differ in it.
    with one_thread():
        try:
            sample = repetition.sample.resampled(random)
            options = replace(repetition.options, seed=random)
            sizes = repetition.redrawn_sizes(random)
            selector = replace(repetition, sample=sample, options=options).selector(sizes)
            record = record_of(selector, repetition.choice)
        except MEVSError as error:
            return str(error)
    params = repetition.at_means(selector) @ record.params
    return record.widened(params), record.widened(record.kept)


def bootstrap(repetition: Repetition, record: Record, count: int, seed: Seed, n_jobs: int | None) -> Bootstrap:
    """Repeat the fit that the ``record`` describes, on ``count`` resamples."""
    if not (isinstance(count, int | np.integer) and count >= 2):
        raise MEVSError(f"n={shown(count)} must be a whole number of resamples, 2 or more.")
    is_process_count = isinstance(n_jobs, int | np.integer) and n_jobs != 0
    if n_jobs is not None and not is_process_count:
        raise MEVSError(f"n_jobs={shown(n_jobs)} must be a number of processes, or -1 for all.")
    draws = _draws(repetition, count, seed, n_jobs)
    return _gathered(record, draws)


def _draws(repetition: Repetition, count: int, seed: Seed, n_jobs: int | None) -> list[Draw]:
    # The multiprocessing backend can neither send the caller's functions nor hand back results as they come.
    task = wrap_non_picklable_objects(partial(_resample, repetition), False)
    try:
        parallel = Parallel(n_jobs, return_as="generator")
    except ValueError:
        parallel = Parallel(n_jobs)
    seeds = random_generator(seed).integers(2**63, size=count).tolist()
    draws = []
    with one_thread(), progress_bar("Bootstrap", count) as bar:
        for draw in parallel(delayed(task)(draw_seed) for draw_seed in seeds):
            draws.append(draw)
            bar.update()
    return draws


def _gathered(record: Record, draws: list[Draw]) -> Bootstrap:
    failures = Counter(draw for draw in draws if isinstance(draw, str))
    fitted = {number: draw for number, draw in enumerate(draws) if not isinstance(draw, str)}
    if len(fitted) < 2:
        commonest, _ = failures.most_common(1)[0]
        raise MEVSError(f"Nearly every resample failed. The commonest cause: {commonest}")
    coefs = np.array([params for params, _ in fitted.values()])
    kept = np.array([is_kept for _, is_kept in fitted.values()])
    names = record.pool.names
    shares = kept.mean(axis=0)
    frequencies = {term: share for term, share in zip(record.pool.terms, shares) if term not in INTERCEPTS}
    return Bootstrap(
        pd.Series(record.widened(record.params), names),
        pd.DataFrame(coefs, list(fitted), names),
        pd.Series(frequencies, dtype=float),
        dict(failures.most_common()),
        pd.Series(shares, names),
        record.widened(record.dfs, record.reference.complete_df),
    )
