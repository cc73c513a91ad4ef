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
from ..estimation.estimator import Estimator
from ..estimation.problem import Problem, Settings
from ..estimation.simex import random_generator
from ..exceptions import MEVSError, shown
from ..fitting.model_run import ModelRun
from ..fitting.prediction import critical_value
from ..fitting.record import Record
from ..fitting.run import Choice
from ..formula.recipe import Recipe
from ..formula.sample import Sample
from ..progress import progress_bar
from ..report import plots
from ..selection.options import Options


@dataclass(frozen=True, repr=False)
class Bootstrap:
    """``params`` has a row for each resample that could be fitted, with 0 for a dropped coefficient.

    Each row estimates what ``estimate`` does. Where a resample keeps a product or power that the fit
    dropped, its lower-order coefficients are given at the means of the other variables, not at 0.
    """

    estimate: pd.Series
    params: pd.DataFrame
    #: The share of those resamples in which each term was selected.
    frequencies: pd.Series
    #: How many resamples failed with each message.
    failures: dict[str, int]
    #: The same share for each coefficient; None in an outcome pickled by release 0.1.0.
    _shares: pd.Series | None = None

    @property
    def n_failed(self) -> int:
        return sum(self.failures.values())

    @property
    def bse(self) -> pd.Series:
        return self.params.std()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals, which allow for the selection."""
        critical_value(alpha)
        return self.params.quantile([alpha / 2, 1 - alpha / 2]).T.set_axis(["lower", "upper"], axis=1)

    def summary(self, alpha: float = 0.05) -> pd.DataFrame:
        shares = (self.params != 0).mean() if self._shares is None else self._shares
        columns = {"estimate": self.estimate, "selected": shares, "se": self.bse}
        return pd.DataFrame(columns).join(self.conf_int(alpha))

    def plot(self, ax: Any = None) -> Any:
        """Each term's selection frequency."""
        return plots.frequencies(self.frequencies, len(self.params), ax)

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:.4g}".format)
        return f"Bootstrap: {len(self.params)} resamples fitted, {self.n_failed} failed\n{table}"


def _draw(sample: Sample, random: np.random.Generator) -> Sample:
    if sample.clusters is None:
        return sample.resampled(random.integers(sample.nobs, size=sample.nobs), None)
    sizes = np.bincount(sample.clusters)
    members = np.split(np.argsort(sample.clusters, kind="stable"), np.cumsum(sizes)[:-1])
    drawn = random.integers(len(sizes), size=len(sizes))
    return sample.resampled(np.concatenate([members[k] for k in drawn]), np.arange(len(drawn)).repeat(sizes[drawn]))


def _resample(
    recipe: Recipe, sample: Sample, settings: Settings, options: Options, choice: Choice, seed: int
) -> tuple[Array, Array] | str:
    """The coefficients and which are kept, or why there are none."""
    random = np.random.default_rng(seed)
    # The number of BLAS threads changes the rounding, and workers differ in it.
    with one_thread():
        try:
            estimator = Estimator(Problem(recipe, _draw(sample, random), settings))
            record = ModelRun(estimator, replace(options, seed=random)).chosen(choice)
        except MEVSError as error:
            return str(error)
    return record.params, record.kept


def bootstrap(
    problem: Problem,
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
        partial(_resample, problem.recipe, problem.sample, problem.settings, options, choice), False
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
    terms = record.term_labels(np.ones(len(record.names), dtype=bool))
    return Bootstrap(
        pd.Series(record.params, record.names),
        pd.DataFrame(coefs @ problem.at_means(record.kept).T, list(fitted), record.names),
        pd.Series([kept[:, record.terms.index(term)].mean() for term in terms], terms, dtype=float),
        dict(failures.most_common()),
        pd.Series(kept.mean(axis=0), record.names),
    )
