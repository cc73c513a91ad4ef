"""Repeating the analysis: with other errors, on other rows, or by other methods."""

from collections.abc import Iterable

from numpy.typing import ArrayLike

from ..exceptions import warn_of
from ..refitting.bootstrap import Bootstrap, bootstrap
from ..refitting.comparison import Comparison, compare
from ..refitting.repetition import Repetition
from ..refitting.sensitivity import Sensitivity, shown_size, vary_error
from ..selection.options import Seed
from .core import ResultsCore


class RepeatingResults(ResultsCore):
    """Results that can repeat their analysis."""

    def sensitivity(
        self,
        name: str,
        var: ArrayLike | None = None,
        *,
        sd: ArrayLike | None = None,
        reliability: ArrayLike | None = None,
        cv: ArrayLike | None = None,
        ratio: ArrayLike | None = None,
        sensitivity: ArrayLike | None = None,
        specificity: ArrayLike | None = None,
        matrix: ArrayLike | None = None,
    ) -> Sensitivity:
        """Repeat the fit and the selection for each assumed size of one error, taken as known.

        For a continuous variable give one of the first three lists; if its error varies by row, the size is the rows'
        mean. A systematic error keeps the scale that was learnt for it, and the size is on that scale, as in
        ``errors``. For a misclassified variable give matrices, or either rate, or both to try every pair.

        Parameters
        ----------
        name : str
            The ``me()`` variable.
        var : list of float, optional
            Error variances.
        sd : list of float, optional
            Error SDs.
        reliability : list of float, optional
            Reliabilities.
        cv : list of float, optional
            Coefficients of variation, for a proportional error.
        ratio : list of float, optional
            Ratios of the variances, for an error that was declared by ``ratio=``.
        sensitivity, specificity : list of float, optional
            Rates for two levels. One that is not given stays as it was.
        matrix : list of matrices, optional
            As in ``me(g, matrix=)``. The outcome numbers them from 0.

        Returns
        -------
        Sensitivity
            The estimates by size, with ``summary()`` and ``plot()``.

        Examples
        --------
        >>> results = mf.mevs("chd ~ me(sbp, var=0.0126) + age", mf.datasets.heart(), "binomial").fit()
        >>> results.sensitivity("sbp", var=[0, 0.006, 0.0126]).params["me(sbp)"].is_monotonic_increasing
        True
        """
        sizes = {
            "var": var,
            "sd": sd,
            "reliability": reliability,
            "cv": cv,
            "ratio": ratio,
            "sensitivity": sensitivity,
            "specificity": specificity,
            "matrix": matrix,
        }
        analysis = self._whole_analysis("sensitivity()")
        data = analysis.data_with(name, "sensitivity()")
        repetition = Repetition.of(analysis, self._record, self._options, self._choice)
        outcome = vary_error(repetition, data, self._record.pool.names, name, sizes)
        warn_of(f"At {shown_size(size)} there is no fit. {reason}" for size, reason in outcome.failures.items())
        for size, cautions in outcome.cautions.items():
            new = [caution for caution in cautions if caution not in self._record.cautions]
            warn_of(f"At {shown_size(size)}: {caution}" for caution in new)
        return outcome

    def bootstrap(self, n: int = 200, *, seed: Seed = None, n_jobs: int | None = None) -> Bootstrap:
        """Repeat the whole analysis, from the error's size to the selection, on resampled rows or clusters.

        A survey's PSUs are drawn within its strata, by Rao and Wu's method. Of imputed data, each resample is drawn
        from one completed data set, taken at random.

        Parameters
        ----------
        n : int, default 200
            The number of resamples.
        seed : int or Generator, optional
            A seed gives the same draws on any backend.
        n_jobs : int, optional
            Processes to use. ``joblib.parallel_config`` can choose another backend, such as Dask.

        Returns
        -------
        Bootstrap
            The draws, with percentile intervals and how often each term was selected.

        Examples
        --------
        >>> results = mf.mevs("chd ~ me(sbp, var=0.0126) + age", mf.datasets.heart(), "binomial").fit()
        >>> results.bootstrap(10, seed=0).frequencies.tolist()
        [1.0, 1.0]
        """
        analysis = self._whole_analysis("bootstrap()")
        repetition = Repetition.of(analysis, self._record, self._options, self._choice)
        outcome = bootstrap(repetition, self._record, n, seed, n_jobs)
        if outcome.failures:
            commonest = next(iter(outcome.failures))
            warn_of([f"{outcome.n_failed} of {n} resamples failed and are left out. {commonest}"])
        return outcome

    def compare(self, methods: str | Iterable[str] | None = None) -> Comparison:
        """The selected terms, fitted without the penalty by each method. Methods that disagree question an assumption.

        Parameters
        ----------
        methods : list of str, optional
            As ``method=`` in ``mevs``. By default, every one that applies. SIMEX uses the fit's seed, or else 0.

        Returns
        -------
        Comparison
            With frames ``params`` and ``bse`` that have a column for each method.

        Examples
        --------
        >>> results = mf.mevs("chd ~ me(sbp, var=0.0126) + age", mf.datasets.heart(), "binomial").fit()
        >>> results.compare(["naive", "conditional", "structural"]).params.shape
        (3, 3)
        """
        return compare(self._imputations("compare()"), self._record, self._options, methods)
