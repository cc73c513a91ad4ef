"""statsmodels' results interface: labelled estimates, intervals and Wald tests."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import NoReturn

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.model import LikelihoodModelResults, LikelihoodResultsWrapper, Model
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from .._arrays import Array, Rows
from ..exceptions import MEVSError, UnavailableError
from ..labels import find_label
from ..report.intervals import critical_value, two_sided_pvalues
from ..sampling.reference import adjusted_wald
from .core import ResultsCore
from .hypotheses import Hypotheses, constraints, table_of_tests


@contextmanager
def _explained(rule: str) -> Iterator[None]:
    """A context in which statsmodels' and NumPy's complaints about shapes give way to the ``rule``."""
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
        if self.scale > 0:
            return self._covariance() / self.scale
        return self._covariance().copy(order="K")

    def _covariance(self) -> Array:
        """With a row and a column for each of the pool's coefficients."""
        record = self._record
        with_every_column = record.widened(record.params_cov)
        return record.widened(with_every_column.T).T

    def initialize(self, model: Model, params: ArrayLike, **options: object) -> None:
        """Refused: statsmodels' constructor calls this, and results cannot be given other estimates afterwards."""
        if "params" in vars(self):
            raise MEVSError("initialize() would part the estimates from their fit. Call model.fit() for new results.")
        super().initialize(model, params, **options)

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use the t distribution, as they do for a survey or for imputed data."""
        return self._record.reference.is_t

    @use_t.setter
    def use_t(self, value: bool) -> None:
        if value and not self.use_t:
            raise MEVSError("use_t cannot be set: summaries and intervals are normal. Use t_test(..., use_t=True).")
        if self.use_t and not value:
            raise MEVSError("use_t cannot be set: these results have few df. Use t_test(..., use_t=False).")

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
        """Two-sided p-values, as a Series, conditional on the selection."""
        dfs = self._record.widened(self._record.dfs, np.inf)
        return pd.Series(two_sided_pvalues(self.tvalues.to_numpy(), dfs), self.params.index)

    @property
    def missing_information(self) -> pd.Series:
        """For imputed data, Rubin's fraction of missing information about each coefficient, which is mice's ``fmi``."""
        if self._record.reference.imputations == 1:
            raise UnavailableError("missing_information needs imputed data: a list of frames, or imputations=.")
        return self._series(self._record.missing_information)

    def _reported(self) -> Array:
        """The estimates, SEs and degrees of freedom that the intervals are made from, (3, names)."""
        record = self._record
        if not record.intervals_of_refit:
            return np.array([record.params, record.bse, record.dfs])
        estimates, ses = self._unshrunk()
        return np.array(np.broadcast_arrays(estimates, ses, self._record.unshrunk_dfs))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals, conditional on the selection.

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
        estimate, se, dfs = self._reported()
        margin = critical_value(alpha, dfs) * se
        return pd.DataFrame({0: self._series(estimate - margin), 1: self._series(estimate + margin)})

    def cov_params(
        self,
        r_matrix: ArrayLike | None = None,
        column: ArrayLike | None = None,
        scale: None = None,
        cov_p: ArrayLike | None = None,
        other: ArrayLike | None = None,
    ) -> pd.DataFrame | Array:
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
        if all(given is None for given in (r_matrix, column, cov_p, other)):
            names = self._record.pool.names
            return pd.DataFrame(self._covariance(), names, names)
        with _explained("cov_params() takes either column=, or r_matrix= with perhaps other="):
            if column is not None:
                column = np.vectorize(self._position, [int])(column)
            if cov_p is None:
                cov_p = self._covariance()
            return self._plain().cov_params(r_matrix, column, None, np.asarray(cov_p), other)

    def _position(self, column: str | int) -> int:
        if isinstance(column, str):
            return find_label(str(column), self._record.pool.names, "column=")
        return column

    def _no_likelihood(self) -> NoReturn:
        """Refused: estimating equations have no likelihood."""
        raise UnavailableError(
            "Estimating equations have no likelihood, so there is no llf, aic or bic. Compare models with "
            "wald_test(), or see the criteria in results.path."
        )

    llf = aic = bic = property(_no_likelihood)

    def _plain(self, chosen: Rows = slice(None)) -> LikelihoodModelResults:
        """Plain statsmodels results, for some of the record's coefficients."""
        record = self._record
        names = np.array(record.names, dtype=object)[chosen]
        # statsmodels takes the labels from a model, so it gets one of a single row.
        endog = pd.Series([0.0], name=self.model.endog_names)
        model = Model(endog, pd.DataFrame(1.0, [0], names), hasconst=False)
        plain = LikelihoodModelResults(model, record.params[chosen], record.params_cov[chosen][:, chosen])
        plain.nobs = self.nobs
        plain.df_resid = self.df_resid_inference
        plain.use_t = self.use_t
        return plain

    @property
    def _results(self) -> LikelihoodModelResults:
        """The results as arrays, which statsmodels' ``MICE`` asks for by this name."""
        return LikelihoodModelResults(self.model, self.params.to_numpy(), self._covariance())

    def _narrowed(self, cov_p: ArrayLike | None) -> ArrayLike | None:
        """The part of a user's covariance that is for the coefficients on the path."""
        pool = self._record.pool
        if cov_p is None or pool.is_whole:
            return cov_p
        return np.asarray(cov_p)[np.ix_(pool.positions, pool.positions)]

    def t_test(
        self, r_matrix: Hypotheses, cov_p: ArrayLike | None = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test each of some linear hypotheses.

        Parameters
        ----------
        r_matrix : str, dict, array or tuple
            Text such as ``"me(w) = 0, age = 2*chol"``, a dict of values, a matrix R, or (R, q) for R params = q.
            A dropped coefficient cannot be tested.
        cov_p : array, optional
            A covariance to use in place of ``cov_params()``.
        use_t : bool, optional
            Use the t distribution, on ``df_resid_inference`` or Barnard and Rubin's df. By default, ``use_t``.

        Returns
        -------
        ContrastResults
            statsmodels' table of effects, SEs and p-values.
        """
        with _explained("t_test() takes text, a dict, R or (R, q)"):
            record = self._record
            matrix, values = constraints(record, r_matrix)
            plain = self._plain()
            if record.reference.imputations > 1:
                plain.df_resid = record.params_reference.df(matrix, record.params_cov).squeeze()[()]
            return plain.t_test((matrix, values), cov_p=self._narrowed(cov_p), use_t=use_t)

    def wald_test(
        self,
        r_matrix: Hypotheses,
        cov_p: ArrayLike | None = None,
        invcov: ArrayLike | None = None,
        use_f: bool | None = None,
        scalar: bool = True,
        *,
        df_constraints: int | None = None,
    ) -> ContrastResults:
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
            Use the F distribution, on ``df_resid_inference``, as ``f_test`` does. For a survey or imputed data that is
            the default, and it is the adjusted Wald test, which loses a df for each constraint after the first.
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
            matrix, values = constraints(self._record, r_matrix)
            sampling = self._record.sampling
            most = sampling.most_constraints
            uses_sandwich = cov_p is None and invcov is None
            if most is not None and uses_sandwich and np.linalg.matrix_rank(matrix) > most:
                raise MEVSError(
                    f"{sampling.clusters} clusters can test at most {most} constraints at once. Test fewer."
                )
            is_adjusted = self.use_t and (use_f is None or use_f)
            test = self._plain().wald_test(
                (matrix, values),
                self._narrowed(cov_p),
                invcov,
                False if is_adjusted else use_f,
                df_constraints,
                scalar=scalar is not False,
            )
        if not is_adjusted:
            return test
        df = self._record.params_reference.joint_df(matrix, self._record.params_cov)
        ratio, denominator_df = adjusted_wald(test.statistic, test.df_denom, df)
        return ContrastResults(F=ratio, df_num=test.df_denom, df_denom=denominator_df)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        scalar: bool = True,
        *,
        extra_constraints: Iterable[tuple[str, Hypotheses]] | None = None,
        combine_terms: str | Iterable[str] | None = None,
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
        terms = np.array(record.terms)
        identity = record.widened(np.eye(len(terms)))
        tests: list[tuple[str, Hypotheses]] = []
        for term in dict.fromkeys(terms[record.kept].tolist()):
            matrix = identity[terms == term]
            if len(matrix) > 1 or not skip_single:
                tests.append((term, matrix))
        if isinstance(combine_terms, str):
            combine_terms = [combine_terms]
        with _explained("combine_terms= is a list of texts, and extra_constraints= a list of (name, hypothesis)"):
            for text in combine_terms or []:
                holds = record.kept & [text in term for term in record.terms]
                if not holds.any():
                    raise MEVSError(f"combine_terms=: no selected term holds {text!r}. Check its spelling.")
                tests.append((text, identity[holds]))
            for name, hypothesis in extra_constraints or []:
                tests.append((name, hypothesis))
        return table_of_tests([(name, self.wald_test(hypothesis)) for name, hypothesis in tests], self.use_t)

    def t_test_pairwise(self, *args: object, **options: object) -> NoReturn:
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
            ``refit`` estimates, and ``penalized``, which is ``params``. Times to an event add ``hazard.ratio``,
            and a survey or imputed data add each test's ``df``.
        """
        record = self._record
        estimate, se, dfs = self._reported()
        estimate = record.widened(np.where(record.kept, estimate, 0.0))
        se = record.widened(se, np.nan)
        naive = record.widened(self._naive())
        return self._tidy(estimate, se, record.widened(dfs, np.inf), naive, exponentiate, alpha)

    def _tidy(
        self, estimate: Array, se: Array, dfs: Array | float, naive: Array, exponentiate: bool, alpha: float
    ) -> pd.DataFrame:
        """The frame of ``tidy``, from a value for each of the pool's coefficients."""
        record = self._record
        margin = critical_value(alpha, dfs) * se
        shown = np.exp if exponentiate else np.asarray
        with np.errstate(all="ignore"):
            z = estimate / se
            refit, _ = self._unshrunk()
            table = {
                "term": record.pool.names,
                "estimate": shown(estimate),
                "std.error": se,
                "statistic": z,
                "p.value": two_sided_pvalues(z, dfs),
                "conf.low": shown(estimate - margin),
                "conf.high": shown(estimate + margin),
                "selected": record.widened(record.kept),
                "naive": shown(naive),
                "refit": shown(record.widened(refit)),
            }
            if record.ratio:
                table[record.ratio.column] = np.exp(estimate)
            table["penalized"] = shown(record.widened(record.params))
        if self.use_t:
            table["df"] = np.where(np.isnan(se), np.nan, dfs)
        return pd.DataFrame(table)
