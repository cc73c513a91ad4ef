"""statsmodels' results interface: labelled estimates, intervals and Wald tests."""

from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import WaldTestResults

from ._arrays import Array
from .exceptions import MEVSError, UnavailableError
from .fitting.prediction import critical_value
from .fitting.record import Record
from .formula.labels import find_label, read_hypotheses


class InferenceResults(LikelihoodModelResults):
    model: Any

    def __init__(self, model: Any, record: Record) -> None:
        self._record = record
        super().__init__(model, self._series(record.params), record.params_cov.copy())
        self.cov_type, self.use_t = record.cov_type if record.clusters is None else "cluster", False
        self.nobs, self.df_resid = record.nobs, record.nobs - record.df
        #: The denominator's degrees of freedom in F and t tests.
        self.df_resid_inference = self.df_resid if record.clusters is None else record.clusters - 1
        self.df_model = record.df - model.k_constant

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, self._record.names, dtype=float, copy=True)

    @property
    def bse(self) -> pd.Series:
        """Sandwich standard errors, conditional on the selection; NaN for a dropped coefficient."""
        return self._series(self._record.bse)

    @property
    def tvalues(self) -> pd.Series:
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        return self._series(2 * stats.norm.sf(np.abs(self.tvalues.to_numpy())))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Normal intervals. Where the penalty still shrinks they are those of ``refit()``, and so not centred on
        ``params``; under ``loss="wald"`` or ``"plugin"`` they stay centred, as in the paper."""
        record = self._record
        estimate, se = map(self._series, self._unshrunk() if record.intervals_of_refit else (record.params, record.bse))
        margin = critical_value(alpha) * se
        return pd.DataFrame({0: estimate - margin, 1: estimate + margin})

    def _unshrunk(self) -> Array:
        """The selected terms' unpenalised estimates and SEs; NaN if there are none."""
        raise NotImplementedError

    def _naive(self) -> Array:
        """``naive_params``; NaN if there are none."""
        raise NotImplementedError

    def cov_params(self, *args: Any, **options: Any) -> Any:
        """The sandwich covariance. A dropped coefficient's row and column are zero."""
        if args or options:
            return self._plain().cov_params(*args, **options)
        return pd.DataFrame(self._record.params_cov, self._record.names, self._record.names, copy=True)

    def _no_likelihood(self) -> NoReturn:
        raise UnavailableError(
            "Estimating equations have no likelihood, so there is no llf, aic or bic. Compare models with "
            "wald_test(), or see the criteria in results.path."
        )

    llf = aic = bic = property(_no_likelihood)

    def _plain(self) -> LikelihoodModelResults:
        plain = LikelihoodModelResults(self.model, self._record.params, self._record.params_cov)
        plain.df_resid, plain.use_t = self.df_resid_inference, False
        return plain

    def _constraints(self, hypotheses: Any) -> tuple[Array, Array]:
        names = self._record.names
        if isinstance(hypotheses, list | tuple) and all(isinstance(item, str) for item in hypotheses):
            hypotheses = ", ".join(hypotheses)
        if isinstance(hypotheses, str):
            matrix, values = read_hypotheses(hypotheses, names)
        elif isinstance(hypotheses, Mapping):
            matrix = np.eye(len(names))[[find_label(name, names, "In the hypothesis") for name in hypotheses]]
            values = np.array(list(hypotheses.values()), dtype=float)
        else:
            paired = isinstance(hypotheses, tuple) and len(hypotheses) == 2
            matrix, values = hypotheses if paired else (hypotheses, np.zeros(1))
            matrix = np.array(matrix, dtype=float, ndmin=2)
            if matrix.shape[1] != len(names) or np.size(values) not in (1, len(matrix)):
                raise MEVSError(f"A hypothesis matrix needs {len(names)} columns, one for each entry of params.")
            values = np.broadcast_to(np.ravel(values), len(matrix)).astype(float)
        if (untestable := matrix.any(axis=0) & ~self._record.kept).any():
            raise MEVSError(
                f"{names[untestable.argmax()]} was dropped by the selection, so it has no standard error. "
                f"To test it, fit with keep= or penalty=None."
            )
        return matrix, values

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test each linear hypothesis, given as text such as ``"me(w) = 0"``, a dict, R or (R, q)."""
        return self._plain().t_test(self._constraints(r_matrix), cov_p=cov_p, use_t=use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test linear hypotheses jointly; see ``t_test``."""
        constraints, clusters = self._constraints(r_matrix), self._record.clusters
        if clusters and cov_p is None and invcov is None and np.linalg.matrix_rank(constraints[0]) >= clusters:
            raise MEVSError(f"{clusters} clusters can test at most {clusters - 1} constraints at once. Test fewer.")
        return self._plain().wald_test(constraints, cov_p, invcov, use_f, scalar=scalar)

    def wald_test_terms(self, skip_single: bool = False, scalar: bool = True) -> WaldTestResults:
        """A joint test for each selected term."""
        record, rows = self._record, {}
        for term in dict.fromkeys(term for term, kept in zip(record.terms, record.kept) if kept):
            matrix = np.eye(len(record.terms))[[own == term for own in record.terms]]
            if len(matrix) > 1 or not skip_single:
                test = self.wald_test(matrix)
                rows[term] = (float(test.statistic), float(test.pvalue), len(matrix))
        table = pd.DataFrame(list(rows.values()), list(rows), ["statistic", "pvalue", "df_constraint"])
        return WaldTestResults(None, "chi2", None, table=table)

    def t_test_pairwise(self, *args: Any, **options: Any) -> NoReturn:
        raise MEVSError('t_test_pairwise is not supported. Name the contrasts: t_test("g[T.b] = g[T.c]").')

    def tidy(self, exponentiate: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each coefficient, with broom's column names, then ``selected``, ``naive`` and ``refit``.

        ``exponentiate`` turns the estimates and interval into odds or rate ratios; as in broom, the
        standard error stays on the link scale.
        """
        shown, interval = np.exp if exponentiate else np.asarray, self.conf_int(alpha).to_numpy()
        with np.errstate(over="ignore"):
            estimate, (low, high) = shown(self._record.params), shown(interval).T
            naive, refit = shown(self._naive()), shown(self._unshrunk()[0])
        return pd.DataFrame(
            {
                "term": self._record.names,
                "estimate": estimate,
                "std.error": self._record.bse,
                "statistic": self.tvalues.to_numpy(),
                "p.value": self.pvalues.to_numpy(),
                "conf.low": low,
                "conf.high": high,
                "selected": self._record.kept,
                "naive": naive,
                "refit": refit,
            }
        )
