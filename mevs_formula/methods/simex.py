"""SIMEX: add more error, refit naively, and extrapolate quadratically back to none."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._arrays import Array
from ..exceptions import MEVSError, NoRootError, shown
from ..fitting.assemble import error_free_system
from ..fitting.error_free import solve_error_free
from ..fitting.model_fit import ModelFit
from ..fitting.nuisance import NUISANCE_STEP, error_nuisances
from ..measurement.errors import Errors
from ..offers import Offer
from ..progress import no_progress
from ..scores.system import System
from ..selection.options import Seed
from ..solving.root import Stalled, find_root
from ..solving.sandwich import Influence
from .method import Method, Problem, has_only_error_bars

#: Added error variance, as multiples of the stated one, and data sets at each (in antithetic pairs).
ADDED = np.array([0.0, 0.5, 1.0, 1.5, 2.0])
DRAWS = 100
#: The weight of each level's mean estimate in the quadratic's value at -1.
EXTRAPOLATION = np.array([1.0, -1.0, 1.0]) @ np.linalg.pinv(np.vander(ADDED, 3, increasing=True))
#: The precision of each refit, in row SDs. Simulation noise is far larger.
PRECISION = 1e-7


def random_generator(seed: Seed) -> np.random.Generator:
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
        self.problem = problem
        if kept is None:
            kept = np.ones(len(data.names), dtype=bool)
        naive = solve_error_free(data, data.observed_design, final=True)
        super().__init__(data, naive, method)
        no_noise = np.zeros((len(data.latent), 1, 1))
        as_read = partial(self._equations, no_noise)
        base = ModelFit(data, naive, method, error_nuisances(data.errors, NUISANCE_STEP, as_read))
        self.df_shift = base.df_shift
        self.kernel_freedom = base.kernel_freedom
        params, self._coefs, influence, outside = self._extrapolated(base, kept)
        sandwich = Influence([influence], np.eye(len(self._coefs))).covariance(self.sampling)
        self.full_covariance = self.completed(sandwich + outside.T @ outside, naive.params, base.bread)
        self.root = replace(naive, params=params)

    def _extrapolated(self, base: ModelFit, kept: Array) -> list[Array]:
        """Each part of ``_summarise``, taken back to no error from the ``base`` fit and the noisier ones."""
        totals = [EXTRAPOLATION[0] * part for part in _summarise(base, kept)]
        random = random_generator(self.problem.seed)
        for _ in range(DRAWS // 2):
            noise = random.standard_normal((*self.data.errors.observed.shape, 1))
            for added, weight in zip(ADDED[1:], EXTRAPOLATION[1:] / DRAWS):
                for sign in (1, -1):
                    parts = _summarise(self._noisier(sign * np.sqrt(added) * noise), kept)
                    for total, part in zip(totals, parts):
                        total += weight * part
            self.problem.tick()
        return totals

    def coefficients(self, params: Array) -> Array:
        return self._coefs

    def of_terms(self, kept: Array) -> tuple[Array, Array]:
        if kept.all():
            return self._coefs, self.full_covariance
        fit = SimexFit(replace(self.problem, tick=no_progress), kept)
        return fit._coefs, fit.full_covariance

    def _equations(self, noise: Array, errors: Errors) -> System:
        """The ordinary equations, with the errors that this standard normal ``noise`` (p, n or 1, 1) makes added."""
        data = self.data
        noisier = errors.observed + errors.displaced(noise)[:, :, 0]
        try:
            design = data.design_at(data.values | dict(zip(data.latent, noisier)))
        except MEVSError as error:
            raise MEVSError(f'With the error that SIMEX adds, {error} Or use method="auto".') from None
        return error_free_system(data, design, self.root.params, self.system)

    def _noisier(self, noise: Array) -> ModelFit:
        data = self.data
        equations = partial(self._equations, noise)
        try:
            root = find_root(equations(data.errors), self.root.params, PRECISION)
        except Stalled:
            raise NoRootError('One of the SIMEX refits has no root. Use method="auto" or fewer terms.') from None
        return ModelFit(data, root, self.method, error_nuisances(data.errors, NUISANCE_STEP, equations))


def _summarise(fit: ModelFit, kept: Array) -> tuple[Array, Array, Array, Array]:
    """The parameters, the coefficients, and the influence on those of the sample's rows and of external ones."""
    params, bread, _ = fit.restricted(kept)
    coefs = fit.coefficients(params)
    influence = fit.influence(params, bread).dense()
    return params, coefs, influence, fit.outside_influence(params, bread)


METHOD = Method(
    name="simex",
    title="SIMEX, quadratic extrapolant (approximate)",
    assumes="normal error with a bias that is quadratic in its variance",
    solve=SimexFit,
    needs=Offer.ORDINARY_SCORE,
    allows=frozenset({Offer.VARIANCE, Offer.ERROR_BARS}),
    gives_way=has_only_error_bars,
    is_approximate=True,
    simulates=True,
)
