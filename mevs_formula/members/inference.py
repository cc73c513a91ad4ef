"""statsmodels' results interface: labelled estimates, intervals and Wald tests."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults, LikelihoodResultsWrapper, Model
from statsmodels.stats.contrast import WaldTestResults

from .._arrays import Array
from ..exceptions import MEVSError, UnavailableError
from ..labels import find_label, read_hypotheses
from ..report.prediction import critical_value
from .core import ResultsCore


@contextmanager
def _explained(rule: str) -> Iterator[None]:
    """Replaces statsmodels' and NumPy's complaints about shapes."""
    try:
        yield
    except MEVSError:
        raise
    except (ValueError, IndexError, TypeError) as error:
        raise MEVSError(f"{rule}. Each matrix needs a column for each entry of params.") from error


class InferenceResults(ResultsCore):
    """statsmodels' results interface: labelled estimates, intervals and Wald tests."""

    @cached_property
    def normalized_cov_params(self) -> Array:
        """``cov_params()`` over ``scale``, as an array."""
        return self._covariance() / (self.scale if self.scale > 0 else 1)

    def _covariance(self) -> Array:
        return self._record.widened(self._record.widened(self._record.params_cov).T).T

    def initialize(self, model: Any, params: Any, **options: Any) -> None:
        """Refused: statsmodels' constructor calls this, and results cannot be given other estimates afterwards."""
        if "params" in vars(self):
            raise MEVSError("initialize() would part the estimates from their fit. Call model.fit() for new results.")
        super().initialize(model, params, **options)

    @property
    def use_t(self) -> bool:
        """Always False: the sandwich is a large-sample formula."""
        return False

    @use_t.setter
    def use_t(self, value: bool) -> None:
        if value:
            raise MEVSError("use_t cannot be set: summaries and intervals are normal. Use t_test(..., use_t=True).")

    @property
    def bse(self) -> pd.Series:
        """Sandwich standard errors, conditional on the selection; NaN for a dropped coefficient."""
        return self._series(self._record.bse)

    @property
    def tvalues(self) -> pd.Series:
        """``params / bse``, as a Series."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided normal p-values, as a Series, conditional on the selection."""
        return pd.Series(2 * stats.norm.sf(np.abs(self.tvalues.to_numpy())), self.params.index)

    def _reported(self) -> Array:
        """The estimates and SEs that the intervals are made from."""
        record = self._record
        return self._unshrunk() if record.intervals_of_refit else np.array([record.params, record.bse])

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Normal confidence intervals, conditional on the selection.

        Where the penalty still shrinks they are those of ``refit()``, and so are not centred on ``params``. Under
        ``loss="wald"`` or ``"plugin"`` they stay centred, as in the paper.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the intervals' level.

        Returns
        -------
        DataFrame
            The lower and upper ends, in columns 0 and 1; NaN for a dropped coefficient.
        """
        estimate, se = map(self._series, self._reported())
        margin = critical_value(alpha) * se
        return pd.DataFrame({0: estimate - margin, 1: estimate + margin})

    def cov_params(
        self, r_matrix: Any = None, column: Any = None, scale: Any = None, cov_p: Any = None, other: Any = None
    ) -> Any:
        """The covariance of ``params``. A dropped coefficient's row and column are zero.

        Parameters
        ----------
        r_matrix : array, optional
            Gives the covariance of ``r_matrix @ params``.
        column : label, position or list of them, optional
            Gives only that part.
        scale : None
            Refused, since a sandwich has no dispersion to replace.
        cov_p : array, optional
            A covariance to use in place of ``cov_params()``.
        other : array, optional
            With ``r_matrix``, gives the covariance with ``other @ params``.

        Returns
        -------
        DataFrame or ndarray
            A frame if no argument is given.
        """
        if scale is not None:
            raise MEVSError("scale= cannot be applied, because a sandwich has no dispersion to replace. Multiply it.")
        if any(given is not None for given in (r_matrix, column, cov_p, other)):
            with _explained("cov_params() takes either column=, or r_matrix= with perhaps other="):
                if column is not None:
                    names = self._record.pool.names
                    column = np.vectorize(
                        lambda c: find_label(str(c), names, "column=") if isinstance(c, str) else c, [int]
                    )(column)
                cov_p = self._covariance() if cov_p is None else np.asarray(cov_p)
                return self._plain().cov_params(r_matrix, column, None, cov_p, other)
        return pd.DataFrame(self._covariance(), self._record.pool.names, self._record.pool.names)

    def _no_likelihood(self) -> NoReturn:
        """Refused: estimating equations have no likelihood."""
        raise UnavailableError(
            "Estimating equations have no likelihood, so there is no llf, aic or bic. Compare models with "
            "wald_test(), or see the criteria in results.path."
        )

    llf = aic = bic = property(_no_likelihood)

    def _plain(self, chosen: Any = slice(None)) -> LikelihoodModelResults:
        """statsmodels' own results, for some of the record's coefficients."""
        record = self._record
        exog = pd.DataFrame(1.0, [0], np.array(record.names, dtype=object)[chosen])
        model = Model(pd.Series([0.0], name=self.model.endog_names), exog, hasconst=False)
        plain = LikelihoodModelResults(model, record.params[chosen], record.params_cov[chosen][:, chosen])
        plain.nobs, plain.df_resid, plain.use_t = self.nobs, self.df_resid_inference, False
        return plain

    @property
    def _results(self) -> LikelihoodModelResults:
        """The results as arrays, which statsmodels' ``MICE`` asks for by this name."""
        return LikelihoodModelResults(self.model, self.params.to_numpy(), self._covariance())

    def _constraints(self, hypotheses: Any) -> tuple[Array, Array]:
        names, kept = self._record.pool.names, self._record.widened(self._record.kept)
        if isinstance(hypotheses, list | tuple) and all(isinstance(item, str) for item in hypotheses):
            hypotheses = ", ".join(hypotheses)
        if isinstance(hypotheses, str):
            matrix, values = read_hypotheses(hypotheses, names)
        elif isinstance(hypotheses, Mapping):
            chosen = [find_label(name, names, "In the hypothesis") for name in hypotheses]
            matrix = 1.0 * np.equal.outer(chosen, np.arange(len(names)))
            values = np.array(list(hypotheses.values()), dtype=float)
        else:
            paired = isinstance(hypotheses, tuple) and len(hypotheses) == 2
            matrix, values = hypotheses if paired else (hypotheses, np.zeros(1))
            matrix = np.array(matrix, dtype=float, ndmin=2)
            if matrix.shape[1] != len(names) or np.size(values) not in (1, len(matrix)):
                raise MEVSError(f"A hypothesis matrix needs {len(names)} columns, one for each entry of params.")
            values = np.broadcast_to(np.ravel(values), len(matrix)).astype(float)
        if (untestable := matrix.any(axis=0) & ~kept).any():
            raise MEVSError(
                f"{names[untestable.argmax()]} was dropped by the selection, so it has no standard error. "
                f"To test it, fit with keep= or penalty=None."
            )
        return matrix[:, self._record.pool.positions], values

    def _narrowed(self, cov_p: Any) -> Any:
        own = self._record.pool.positions
        return np.asarray(cov_p)[np.ix_(own, own)] if cov_p is not None and not self._record.pool.is_whole else cov_p

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test each of some linear hypotheses.

        Parameters
        ----------
        r_matrix : str, dict, array or tuple
            Text such as ``"me(w) = 0, age = 2*chol"``, a dict of values, a matrix R, or (R, q) for R params = q.
            A dropped coefficient cannot be tested.
        cov_p : array, optional
            A covariance to use in place of ``cov_params()``.
        use_t : bool, optional
            Use the t law, on ``df_resid_inference``.

        Returns
        -------
        ContrastResults
            statsmodels' table of effects, SEs and p-values.
        """
        with _explained("t_test() takes text, a dict, R or (R, q)"):
            return self._plain().t_test(self._constraints(r_matrix), cov_p=self._narrowed(cov_p), use_t=use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        scalar: bool = True,
        *,
        df_constraints: int | None = None,
    ) -> Any:
        """Test linear hypotheses jointly.

        Parameters
        ----------
        r_matrix : str, dict, array or tuple
            Text such as ``"me(w) = 0, age = 2*chol"``, a dict of values, a matrix R, or (R, q) for R params = q.
            A dropped coefficient cannot be tested.
        cov_p : array, optional
            A covariance to use in place of ``cov_params()``.
        invcov : array, optional
            The inverse covariance of the contrasts, if it is at hand.
        use_f : bool, optional
            Use the F law, on ``df_resid_inference``, as ``f_test`` does.
        scalar : bool, default True
            False gives the statistic as an array.
        df_constraints : int, optional
            Degrees of freedom to use in place of the rank.

        Returns
        -------
        ContrastResults
            With ``statistic`` and ``pvalue``.
        """
        with _explained("wald_test() takes text, a dict, R or (R, q)"):
            constraints, clusters = self._constraints(r_matrix), self._record.sampling.clusters
            if clusters and cov_p is None and invcov is None and np.linalg.matrix_rank(constraints[0]) >= clusters:
                raise MEVSError(f"{clusters} clusters can test at most {clusters - 1} constraints at once. Test fewer.")
            return self._plain().wald_test(
                constraints, self._narrowed(cov_p), invcov, use_f, df_constraints, scalar=scalar is not False
            )

    def wald_test_terms(
        self,
        skip_single: bool = False,
        scalar: bool = True,
        *,
        extra_constraints: Any = None,
        combine_terms: Any = None,
    ) -> WaldTestResults:
        """Test each selected term as a whole.

        Parameters
        ----------
        skip_single : bool, default False
            Leave out terms of one column.
        scalar : bool
            For statsmodels' sake; a table holds scalars.
        extra_constraints : list of (name, hypothesis), optional
            Further joint tests.
        combine_terms : list of str, optional
            For each text, a joint test of the terms whose labels hold it.

        Returns
        -------
        WaldTestResults
            Its ``table`` has a row for each test.
        """
        record = self._record
        terms, identity = np.array(record.terms), record.widened(np.eye(len(record.terms)))
        tests = [(term, identity[terms == term]) for term in dict.fromkeys(terms[record.kept].tolist())]
        tests = [(term, matrix) for term, matrix in tests if len(matrix) > 1 or not skip_single]
        with _explained("combine_terms= is a list of texts, and extra_constraints= a list of (name, hypothesis)"):
            for text in [combine_terms] if isinstance(combine_terms, str) else combine_terms or []:
                if not (holds := record.kept & [text in term for term in record.terms]).any():
                    raise MEVSError(f"combine_terms=: no selected term holds {text!r}. Check its spelling.")
                tests.append((text, identity[holds]))
            tests += [(name, hypothesis) for name, hypothesis in extra_constraints or []]
        rows = [self.wald_test(hypothesis) for _, hypothesis in tests]
        table = pd.DataFrame(
            [(float(test.statistic), float(test.pvalue), int(test.df_denom)) for test in rows],
            [name for name, _ in tests],
            ["statistic", "pvalue", "df_constraint"],
        )
        return WaldTestResults(None, "chi2", None, table=table)

    def t_test_pairwise(self, *args: Any, **options: Any) -> NoReturn:
        """Refused. Name the contrasts instead, as in ``t_test("g[T.b] = g[T.c]")``."""
        raise MEVSError('t_test_pairwise is not supported. Name the contrasts: t_test("g[T.b] = g[T.c]").')

    def selected_only(self) -> LikelihoodResultsWrapper:
        """The selected coefficients alone, for statsmodels' ``summary_col``, which prints a dropped one as 0 (nan).

        Returns
        -------
        LikelihoodModelResults
            Plain statsmodels results.
        """
        return LikelihoodResultsWrapper(self._plain(self._record.kept))

    def tidy(self, exponentiate: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """The coefficients as a frame, with broom's column names.

        Parameters
        ----------
        exponentiate : bool, default False
            Give odds, rate or hazard ratios. As in broom, the standard error stays on the link scale.
        alpha : float, default 0.05
            One less the intervals' level.

        Returns
        -------
        DataFrame
            ``term, estimate, std.error, statistic, p.value, conf.low, conf.high``, which all describe the fit that
            ``conf_int`` does: the refit, where the penalty still shrinks. Then ``selected``, the ``naive`` and
            ``refit`` estimates, and ``penalized``, which is ``params``. Times to an event add ``hazard.ratio``.
        """
        record = self._record
        estimate, se = self._reported()
        estimate, se = record.widened(np.where(record.kept, estimate, 0.0)), record.widened(se, np.nan)
        return self._tidy(estimate, se, record.widened(self._naive()), exponentiate, alpha)

    def _tidy(self, estimate: Array, se: Array, naive: Array, exponentiate: bool, alpha: float) -> pd.DataFrame:
        """From values for every coefficient."""
        record, margin = self._record, critical_value(alpha) * se
        shown = np.exp if exponentiate else np.asarray
        with np.errstate(all="ignore"):
            table = {
                "term": record.pool.names,
                "estimate": shown(estimate),
                "std.error": se,
                "statistic": estimate / se,
                "p.value": 2 * stats.norm.sf(np.abs(estimate / se)),
                "conf.low": shown(estimate - margin),
                "conf.high": shown(estimate + margin),
                "selected": record.widened(record.kept),
                "naive": shown(naive),
                "refit": shown(record.widened(self._unshrunk()[0])),
            }
            if record.ratio:
                table[record.ratio.column] = np.exp(estimate)
            table["penalized"] = shown(record.widened(record.params))
        return pd.DataFrame(table)
