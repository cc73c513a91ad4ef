"""The structural score, which fits a flexible law for the true values and needs only the response's mean."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import optimize

from .._arrays import Array, inverse
from ..design.data import ModelData
from ..exceptions import MEVSError, NoRootError
from ..fitting.assemble import blocks_of, conditioning_columns, system_of
from ..fitting.error_free import ROUGH, smoothed, solve_error_free
from ..fitting.model_fit import ModelFit
from ..fitting.nuisance import error_nuisances
from ..measurement.errors import Errors
from ..measurement.mixture.fit import MAX_COMPONENTS
from ..measurement.mixture.posterior import Posterior
from ..offers import Offer
from ..scores.shape import refuse_jump
from ..scores.structural import Nodes, StructuralScore
from ..scores.system import System
from ..solving.root import Root, Stalled, find_root, is_stable
from .method import Method, Problem, always

#: The response's own noise counts for at least this much of what the error adds, so that no weight is extreme.
LEAST_NOISE = 0.5
#: A curve of a true value keeps this share of REML's penalty, whose bias at peaks the bands would not cover.
UNDERSMOOTHING = 0.5
PRIOR_SD = 2.5
RESTRAINED = (
    "The likelihood has no maximum within reason: the corrected curve can be all but vertical somewhere. The true "
    f"values' coefficients were held finite by a normal prior, of SD {PRIOR_SD} for each SD of their columns, so they "
    "depend on it. Simplify the formula, or write the curve as s()."
)


def posterior_of(data: ModelData) -> Posterior:
    columns = conditioning_columns(data)
    normal = isinstance(given := data.settings.working_density, str) and given == "normal"
    return Posterior.fitted(data.errors, columns, data.row_weights, 1 if normal else MAX_COMPONENTS)


def _check(data: ModelData) -> None:
    data.errors.require_joint_law()
    if (given := data.settings.working_density) is not None and not (isinstance(given, str) and given == "normal"):
        raise MEVSError(
            'The structural score fits the true values\' law itself. Drop working_density=, or give "normal".'
        )


class StructuralFit(ModelFit):
    """A structural fit. The fitted law's own equations are stacked with the model's, so that the SEs carry it."""

    def __init__(self, data: ModelData, root: Root[System], method: Method, score: StructuralScore) -> None:
        self.score, posterior = score, score.nodes.posterior

        def system(errors: Errors) -> System:
            nodes = Nodes(score.nodes.predictor, posterior.under(errors), score.nodes.rows, score.nodes.pilot)
            return system_of(data, root.equations.blocks, replace(score, nodes=nodes), root.equations)

        super().__init__(data, root, method, error_nuisances(data.errors, 1e-3, system))
        self.nuisance_influence = np.vstack([self.nuisance_influence, posterior.influence()])
        if mixture := posterior.mixture:
            law = f"a mixture of {len(mixture.theta)} normals" if len(mixture.theta) > 1 else "normal"
            self.notes.append(f"Given the exact covariates, the true values are fitted as {law}; see plot_error().")

    def nuisance_rates(self, params: Array) -> Array:
        stated = super().nuisance_rates(params)
        if self.score.nodes.posterior.mixture is None:
            return stated
        gains, rates = zip(*self.score.sensitivity_to_mixture(self.system.local(params)))
        return np.vstack([stated, self.system.response(params, np.hstack(gains), np.hstack(rates))])

    def dispersion(self, params: Array, coefs: Array, df: float) -> float:
        if self.family.estimates_scale or self.family.estimates_alpha:
            return _dispersion(self.data, self.score, self.system.local(params), df)[0]
        return super().dispersion(params, coefs, df)

    def dispersion_se(self, params: Array, df: float) -> float:
        if not self.data.error_bars:
            return np.nan
        residuals, added = replace(self.score, phi=0.0, fixed_variance=None).residuals(self.system.local(params))
        total = added + self.dispersion(params, params, df) + 1e-300
        return self.sampling.standard_error(self.data.weights * residuals**2 / total) / np.mean(
            self.data.weights / total
        )

    def rows_from_error_bars(self, params: Array) -> Array:
        if self.profile:
            return super().rows_from_error_bars(params)
        c = self.system.local(params)
        residuals, added = replace(self.score, phi=0.0, fixed_variance=None).residuals(c)
        one_sd_off = replace(self.score, y=self.score.y - residuals + np.sqrt(added))
        return self.system.blocks.rows(one_sd_off.values(c) * self.system.weights)

    def alpha(self, params: Array) -> float:
        return self.score.phi


def _dispersion(data: ModelData, score: StructuralScore, c: Array, df: float) -> tuple[float, float]:
    """The phi that makes the squared Pearson residuals average 1, or else 0; and the phi to weight the rows by."""
    (residuals, base), with_one = (
        replace(score, phi=0.0, fixed_variance=None).residuals(c),
        replace(score, phi=1.0, fixed_variance=None).residuals(c)[1],
    )
    squares, own = data.weights * residuals**2 * data.nobs / max(data.nobs - df, 1), with_one - base
    least = max(LEAST_NOISE * float(np.median(base) / np.median(own)), 1e-12 * float(np.mean(data.y**2) / np.mean(own)))

    def excess(log_phi: float) -> float:
        return float(np.mean(squares / (base + np.exp(log_phi) * own))) - 1

    low, high = np.log(least) - 5, np.log(least + np.mean(squares / own)) + 1
    phi = float(np.exp(optimize.brentq(excess, low, high))) if excess(low) > 0 > excess(high) else 0.0
    return phi, max(phi, least)


def _by_scoring(system: System, params: Array) -> Root[System]:
    """Fisher's scoring, with each step cut until it lowers the weighted squares. It is slow but sure from afar."""
    score = system.score
    assert isinstance(score, StructuralScore)
    residuals, variance = score.residuals(system.local(params))
    for _ in range(100):
        mean, information = system.linearise(params)
        try:
            step = inverse(information) @ mean
        except np.linalg.LinAlgError:
            break
        if not (gain := step @ mean) > (10 * ROUGH * system.noise) ** 2:
            params = params + step
            break
        weights = score.unit * system.weights / variance
        before = np.mean(weights * residuals**2) + system.ridge @ params**2
        for fraction in 0.5 ** np.arange(12):
            trial = params + fraction * step
            residuals, variance = score.residuals(system.local(trial))
            if np.mean(weights * residuals**2) + system.ridge @ trial**2 < before - fraction * gain / 2:
                break
        else:
            break
        params = trial
    if not np.isfinite(information @ params).all():
        raise Stalled(params)
    return Root(system, params, information)


@np.errstate(all="ignore")
def _solve(problem: Problem) -> ModelFit:
    data = problem.data
    naive = solve_error_free(data, data.observed_design, final=False, with_alpha=False)
    family, blocks, params = data.family, blocks_of(data, data.design), naive.params
    pilot, unit = blocks.local(params), naive.equations.noise**2
    refuse_jump(data.dependence.predictor, pilot, data.dependence.plug_in, data.latent)
    nodes = Nodes(data.dependence.predictor, posterior_of(data), np.arange(data.nobs), pilot)
    score = StructuralScore(family, data.y, data.trials, nodes, family.mean_bounds(data.y), unit, unit, expected=True)
    score = replace(score, response_variance=data.error_bars.variances) if data.error_bars else score
    score = (
        replace(score, floor_and_span=np.array(data.response_rates.floor_and_span)) if data.response_rates else score
    )
    try:
        root = _by_scoring(system_of(data, blocks, score, naive.equations), params)
        for last in (False, True):
            problem.tick()
            if not data.is_binary:
                score = replace(score, phi=_dispersion(data, score, root.equations.local(root.params), len(params))[1])
                root = _by_scoring(system_of(data, blocks, score, root.equations), root.params)
            root = smoothed(data, root, 0.01 if last else 0.1, _by_scoring)
        cautions = []
        try:
            root = _finished(data, score, root, params)
        except Stalled:
            if not data.is_binary or data.design.remainder:
                raise
            root, cautions = _finished(data, score, _restrained(data, root, params), params), [RESTRAINED]
    except Stalled:
        raise NoRootError(
            "No root of the structural equations was found: some coefficient runs off to infinity. The data may not "
            "support so large an error, or so many terms. Check the error's size, simplify the formula, or put a "
            "penalty on a curve by writing it as s()."
        ) from None
    assert isinstance(root.equations.score, StructuralScore)
    fit = StructuralFit(data, root, problem.method, root.equations.score)
    fit.cautions += cautions
    fit.naive = naive.params
    return fit


def _is_all_but_infinite(data: ModelData, params: Array, naive: Array) -> bool:
    """Whether log odds vary absurdly more than the naive fit's, as on the way to separation."""
    if not data.is_binary or data.design.remainder:
        return False
    corrected, ignored = (blocks_of(data, data.observed_design).local(own)[0].std() for own in (params, naive))
    return bool(corrected > 10 * max(ignored, 1.0))


def _restrained(data: ModelData, rough: Root[System], start: Array) -> Root[System]:
    """Again, with a normal prior on each coefficient of a true value, in SDs of its column."""
    columns, system = blocks_of(data, data.observed_design), rough.equations
    precision = np.empty(len(start))
    precision[columns.indices[0]] = columns.matrices[0].var(axis=1) / PRIOR_SD**2
    precision[system.blocks.indices[0]] = 0.0
    system.ridge = system.ridge + precision / data.nobs
    return _by_scoring(system, start)


def _finished(data: ModelData, score: StructuralScore, rough: Root[System], naive: Array) -> Root[System]:
    """Newton's method. If weights and coefficients chase each other, and it is no likelihood, the weights are held."""
    if data.design.has_curve_of_true_value:
        rough.equations.ridge[len(data.names) :][~data.exact_smooth_columns(data.design)] *= UNDERSMOOTHING
        rough = _by_scoring(rough.equations, rough.params)
    for held in (None, score.residuals(rough.equations.local(rough.params))[1])[: 2 - data.is_binary]:
        exact = system_of(
            data, rough.equations.blocks, replace(score, expected=False, fixed_variance=held), rough.equations
        )
        exact.settled, exact.clustering = rough.equations.settled, rough.equations.clustering
        with suppress(Stalled):
            start = (
                rough.params
                if held is None
                else _by_scoring(
                    system_of(data, exact.blocks, replace(score, fixed_variance=held), exact), rough.params
                ).params
            )
            root = find_root(exact, start)
            if is_stable(root.information) and not _is_all_but_infinite(data, root.params, naive):
                return root
    raise Stalled(rough.params)


METHOD = Method(
    name="structural",
    title="structural score",
    assumes="the response's mean, and the law of the error; the true values' law is fitted",
    solve=_solve,
    allows=frozenset({Offer.POSTERIOR, Offer.RESPONSE_RATES, Offer.ERROR_BARS}),
    check=_check,
    is_default=always,
    # With no continuous error there is no distribution to fit.
    gives_way=lambda data: not data.latent,
    is_repeated_by_request=True,
)
