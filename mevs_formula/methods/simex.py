"""SIMEX: add more error, refit naively, and extrapolate quadratically back to none."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._arrays import Array
from ..exceptions import MEVSError, NoRootError, shown
from ..fitting.assemble import error_free_system
from ..fitting.error_free import solve_error_free
from ..fitting.model_fit import ModelFit
from ..fitting.nuisance import error_nuisances
from ..measurement.errors import Errors
from ..offers import Offer
from ..progress import no_progress
from ..scores.system import System
from ..solving.root import Stalled, find_root
from ..solving.sandwich import Influence
from .method import Method, Problem, has_only_error_bars

#: Added error variance, as multiples of the stated one, and data sets at each (in antithetic pairs).
ADDED = np.array([0.0, 0.5, 1.0, 1.5, 2.0])
DRAWS = 100
#: The weight of each level's mean estimate in the quadratic's value at -1.
EXTRAPOLATION = np.array([1.0, -1.0, 1.0]) @ np.linalg.pinv(np.vander(ADDED, 3, increasing=True))


def random_generator(seed: Any) -> np.random.Generator:
    """A child of the seed's stream, so that it never repeats data that were simulated with the same seed."""
    try:
        return np.random.default_rng(seed).spawn(1)[0]
    except (TypeError, ValueError):
        raise MEVSError(f"seed={shown(seed)} must be a whole number, 0 or more, or a NumPy generator.") from None


class SimexFit(ModelFit):
    """A SIMEX fit. It is linear in the naive fits, so each row's influence is extrapolated as they are."""

    @np.errstate(all="ignore")
    def __init__(self, problem: Problem, kept: Array | None = None) -> None:
        data, method = problem.data, problem.method
        self.problem, kept = problem, np.ones(len(data.names), dtype=bool) if kept is None else kept
        naive = solve_error_free(data, data.observed_design, final=True)
        super().__init__(data, naive, method)
        as_read = partial(self._equations, np.zeros((len(data.latent), 1, 1)))
        base = ModelFit(data, naive, method, error_nuisances(data.errors, 1e-3, as_read))
        self.df_shift, self.kernel_freedom = base.df_shift, base.kernel_freedom
        params, self._coefs, influence, outside = (EXTRAPOLATION[0] * part for part in _summarise(base, kept))
        random = random_generator(problem.seed)
        for _ in range(DRAWS // 2):
            noise = random.standard_normal((*self.data.errors.observed.shape, 1))
            for added, weight in zip(ADDED[1:], EXTRAPOLATION[1:] / DRAWS):
                for sign in (1, -1):
                    parts = _summarise(self._noisier(sign * np.sqrt(added) * noise), kept)
                    for total, part in zip((params, self._coefs, influence, outside), parts):
                        total += weight * part
            problem.tick()
        covariance = Influence([influence], np.eye(len(self._coefs))).covariance(self.sampling) + outside.T @ outside
        self.full_covariance = self.completed(covariance, naive.params, base.bread)
        self.root = replace(naive, params=params)

    def coefficients(self, params: Array) -> Array:
        return self._coefs

    def of_terms(self, kept: Array) -> tuple[Array, Array]:
        fit = self if kept.all() else SimexFit(replace(self.problem, tick=no_progress), kept)
        return fit._coefs, fit.full_covariance

    def _equations(self, noise: Array, errors: Errors) -> System:
        data, noisier = self.data, errors.observed + errors.displaced(noise)[:, :, 0]
        try:
            design = data.design_at(data.values | dict(zip(data.latent, noisier)))
        except MEVSError as error:
            raise MEVSError(f'With the error that SIMEX adds, {error} Or use method="auto".') from None
        return error_free_system(data, design, self.root.params, self.system)

    def _noisier(self, noise: Array) -> ModelFit:
        data, root, equations = self.data, self.root, partial(self._equations, noise)
        try:
            found = find_root(equations(data.errors), root.params, 1e-7)
        except Stalled:
            raise NoRootError('One of the SIMEX refits has no root. Use method="auto" or fewer terms.') from None
        return ModelFit(data, found, self.method, error_nuisances(data.errors, 1e-3, equations))


def _summarise(fit: ModelFit, kept: Array) -> tuple[Array, Array, Array, Array]:
    params, bread, _ = fit.restricted(kept)
    return params, fit.coefficients(params), fit.influence(params, bread).dense(), fit.outside_influence(params, bread)


METHOD = Method(
    name="simex",
    title="SIMEX, quadratic extrapolant (approximate)",
    assumes="the response's mean, normal error, and a bias that is quadratic in its variance",
    solve=SimexFit,
    needs=Offer.ORDINARY_SCORE,
    allows=frozenset({Offer.VARIANCE, Offer.ERROR_BARS}),
    gives_way=has_only_error_bars,
    is_approximate=True,
    simulates=True,
)
