"""The line that lies nearest the points, when both axes have error: its solution, and its SEs for few points."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import stats

from .._arrays import Array
from ..design.data import ModelData
from ..exceptions import MEVSError, NoRootError
from ..measurement.errors import Errors
from ..sampling.reference import Reference
from ..scores.distance import LeastDistance, Tangent
from ..scores.system import System
from ..solving.equations import Restricted
from ..solving.full_fit import FullFit
from ..solving.linear import with_more_information
from ..solving.root import Root, Stalled, find_root, is_stable
from ..solving.sandwich import Influence
from .assemble import system_of
from .model_fit import ModelFit, ScatterTest
from .nuisance import NUISANCE_STEP, error_nuisances

if TYPE_CHECKING:
    from ..methods.method import Method

#: Gauss and Newton's steps only prepare for Newton's, so they stop on gaining under this share, or after so many.
SMALL_GAIN = 1e-6
MOST_STEPS = 200
#: The shares of a step that are tried in turn.
STEP_FRACTIONS = 0.5 ** np.arange(20)
#: A row's leverage counts for no more than this. One that is fitted exactly has no residual to restore.
MAX_LEVERAGE = 0.9
#: The caution is for SEs that should be this many times York's, at which a 95% interval covers 92%.
NOTABLE_UNDERSTATEMENT = 1.12
NO_LINE = (
    "No line lies nearest these points: the best is all but vertical, or every direction is as good. The errors "
    "account for all the spread of some covariate, or it is unrelated to the response. Check the errors' sizes."
)


def distance_score(data: ModelData, errors: Errors, unit: float = 1.0) -> LeastDistance:
    """The score for those errors. Without error bars on the response, its variance is 1 and theirs are ratios."""
    bars = data.error_bars
    response_variance = bars.variances if bars else np.ones(1)
    if not data.latent:
        return LeastDistance(data.y, np.ones((1, data.nobs)), np.zeros((1, 1, 1)), response_variance, np.zeros((1, 1)))
    if not bars:
        errors = replace(errors, variables=[replace(error, variance=1.0) for error in errors.variables])
    h, omega = data.dependence.affine(errors)
    shared = np.zeros((len(h), 1))
    if bars and bars.correlated:
        _, derivative = data.dependence.affine_parts
        shared = (derivative * bars.covariance_with(errors)).sum(axis=1)
    return LeastDistance(data.y, h, omega, response_variance, shared, unit)


def _standardised(system: System, params: Array) -> tuple[Array, Array]:
    """The rows' distances (n,) and minus their gradients (n, d), scaled so that their products are the equations."""
    score = system.score
    assert isinstance(score, LeastDistance)
    distances, gradients = score.standardised(system.local(params))
    scale = np.sqrt(score.unit * system.weights)
    return distances * scale, system.blocks.rows(gradients * scale)


def _descended(system: System, params: Array, is_free: Array) -> Array:
    """Near the least sum of squared distances, by Gauss and Newton's method, which is slow but sure from afar."""
    penalty = np.sqrt(system.nobs * system.ridge)

    def misfits(trial: Array) -> tuple[Array, Array]:
        distances, gradients = _standardised(system, trial)
        return np.append(distances, -penalty * trial), np.vstack([gradients, np.diag(penalty)])

    distances, gradients = misfits(params)
    for _ in range(MOST_STEPS):
        if not np.isfinite(gradients).all():
            raise Stalled(params)
        before = distances @ distances
        lengths = np.linalg.norm(gradients[:, is_free], axis=0) + 1e-300
        step = np.zeros(len(params))
        step[is_free] = np.linalg.lstsq(gradients[:, is_free] / lengths, distances, rcond=None)[0] / lengths
        for fraction in STEP_FRACTIONS:
            distances, gradients = misfits(params + fraction * step)
            if distances @ distances <= before:
                params = params + fraction * step
                break
        if not distances @ distances < (1 - SMALL_GAIN) * before:
            break
    return params


@np.errstate(all="ignore")
def nearest_line(system: System, start: Array, is_free: Array) -> Root[System]:
    """The least-distance root with only the free parameters, and the information of all of them there."""
    params = np.where(is_free, start, 0.0)
    if is_free.any():
        equations = Restricted(system, is_free)
        try:
            root = find_root(equations, _descended(system, params, is_free)[is_free])
        except Stalled:
            raise NoRootError(NO_LINE) from None
        if not is_stable(root.information):
            raise NoRootError(NO_LINE)
        params = equations.expand(root.params)
    _, information = system.linearise(params)
    if not np.isfinite(information).all():
        raise NoRootError(NO_LINE)
    return Root(system, params, information)


class LeastDistanceFit(ModelFit):
    """A Deming or York fit of the ``is_free`` parameters.

    The distance is bounded, and so not convex far from its minimum. The path therefore follows the equations' tangent
    at the root, and the terms that it selects are then solved for again.
    """

    def __init__(self, data: ModelData, root: Root[System], method: "Method", is_free: Array) -> None:
        self.exact = root.equations
        self.is_free = is_free
        score = self.exact.score
        assert isinstance(score, LeastDistance)
        self.score = score
        blocks = self.exact.blocks

        def system_for(errors: Errors) -> System:
            return system_of(data, blocks, distance_score(data, errors, score.unit), self.exact)

        tangent = system_of(data, blocks, Tangent.of(score, blocks.local(root.params)), self.exact)
        tangent.settled = self.exact.settled
        tangent.clustering = self.exact.clustering
        nuisances = error_nuisances(data.errors, NUISANCE_STEP, system_for)
        super().__init__(data, Root(tangent, root.params, root.information), method, nuisances)

    # The model of some of the terms.

    def for_terms(self, kept: Array) -> "LeastDistanceFit":
        is_free = np.append(kept, np.ones(len(self.is_free) - len(kept), dtype=bool))
        if np.array_equal(is_free, self.is_free):
            return self
        start, _, _ = self.restricted(kept)
        fit = type(self)(self.data, nearest_line(self.exact, start, is_free), self.method, is_free)
        fit.cautions = self.cautions
        fit.fitted_errors = self.fitted_errors
        fit.df_shift = self.df_shift
        return fit

    def carried_to(self, other: FullFit, params: Array, bread: Array) -> tuple[Array, Array]:
        """Both sets of equations are linear, so one Newton step takes a solution of these to one of the other's."""
        if other is self:
            return params, bread
        other_bread = with_more_information(bread, other.root.information - self.root.information)
        change = other.equations.mean(params) - self.equations.mean(params)
        return params + other_bread @ change, other_bread

    # The scatter about the line.

    @cached_property
    def squared_distances(self) -> Array:
        """Each row's, with its weight, at the root: (n,)."""
        distances, _ = _standardised(self.exact, self.root.params)
        return distances**2 / self.score.unit

    @property
    def _residual_df(self) -> float:
        """Those of the distances, which are from the unpenalised root."""
        return self.nobs - self.is_free.sum() - self.df_shift

    def mean_square(self) -> float:
        """The squared distances' sum over its degrees of freedom."""
        return float(self.squared_distances.sum() / self._residual_df)

    def dispersion(self, params: Array, coefs: Array, df: float) -> float:
        if self.data.error_bars:
            return 0.0
        return self.mean_square()

    def scatter_test(self) -> ScatterTest | None:
        if not self.data.error_bars:
            return None
        df = self._residual_df
        pvalue = np.nan
        if self.trusts_error_bars and self.data.case_weights is None:
            pvalue = float(stats.chi2.sf(self.mean_square() * df, df))
        return ScatterTest(self.mean_square(), float(df), pvalue)

    # The standard errors.

    @property
    def trusts_error_bars(self) -> bool:
        """Whether the stated errors are all that varies, so that the covariance follows from them alone."""
        return bool(self.data.error_bars) and not (self.sampling.is_clustered or self.nuisances)

    @cached_property
    def _gradients(self) -> Array:
        _, gradients = _standardised(self.exact, self.root.params)
        return gradients

    def _bread_of_nearest_points(self, bread: Array) -> Array:
        """The bread if the nearest points on the line were the true values."""
        information = self._gradients.T @ self._gradients / self.nobs + np.diag(self.ridge)
        return with_more_information(bread, information - self.root.information)

    def rows_from_error_bars(self, params: Array) -> Array:
        return self._gradients * np.sqrt(self.score.unit * self.system.weights)[:, None]

    def _from_error_bars(self, params: Array, bread: Array) -> Array:
        rows = self.rows_from_error_bars(params) @ bread.T / self.nobs
        return self.completed(rows.T @ rows, params, bread)

    def covariance_name(self, cov_type: str) -> str:
        if self.trusts_error_bars and cov_type != "HC3":
            return "nonrobust"
        return cov_type

    def covariance(self, params: Array, bread: Array) -> Array:
        """York's (York et al., 2004) if the error bars are trusted, and otherwise the sandwich."""
        if self.trusts_error_bars:
            return self._from_error_bars(params, self._bread_of_nearest_points(bread))
        return super().covariance(params, bread)

    def model_covariance(self, params: Array, bread: Array, df: float) -> Array:
        if self.trusts_error_bars:
            return self.covariance(params, bread)
        raise MEVSError(
            'cov_type="nonrobust" needs scatter=0, independent rows, and error sizes that are known. Drop cov_type=.'
        )

    def covariance_cautions(self, cov_type: str, params: Array, bread: Array) -> list[str]:
        """A caution if York's SEs grow notably, once the error that is left in the nearest points is counted."""
        is_free = np.diag(bread) != 0
        if cov_type != "nonrobust" or not is_free.any():
            return []
        fuller = np.diag(self._from_error_bars(params, bread))[is_free]
        factor = np.sqrt(fuller / np.diag(self.covariance(params, bread))[is_free]).max()
        if factor < NOTABLE_UNDERSTATEMENT:
            return []
        return [
            f"York's formula for the SEs takes the errors to be small beside the covariates' spread. Here they are "
            f'not, and an SE should be {factor:.2f} times as large. Use fit(cov_type="HC3").'
        ]

    def covariance_notes(self, cov_type: str) -> list[str]:
        if cov_type == "nonrobust":
            return ["York's SEs follow from the error bars alone, and are not scaled by the MSWD."]
        if cov_type != "HC3" and self.restores_residuals:
            return ["The sandwich restores each residual for its leverage, as the jackknife does."]
        return []

    @property
    def restores_residuals(self) -> bool:
        """A survey keeps the covariance that its design defines."""
        return not self.sampling.is_survey

    def influence(self, params: Array, bread: Array) -> Influence:
        """Each residual is restored for its leverage, which is the jackknife to first order."""
        influence = super().influence(params, bread)
        if self.restores_residuals:
            projected = self._gradients @ self._bread_of_nearest_points(bread)
            leverage = (projected * self._gradients).sum(axis=1) / self.nobs
            influence.parts[0] /= 1 - np.clip(leverage, 0, MAX_LEVERAGE)[:, None]
        return influence

    @property
    def restored_df(self) -> float:
        if self.restores_residuals:
            return self.nobs - self._residual_df
        return 0.0

    def reference(self, df: float, between: Array | None = None) -> Reference:
        if self.trusts_error_bars:
            return Reference()
        return Reference(max(float(self.sampling.residual_df(df)), 1.0))

    def lone_support(self, names: list[str]) -> list[str]:
        if self.trusts_error_bars:
            return []
        return super().lone_support(names)
