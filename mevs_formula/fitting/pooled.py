"""The fits of several imputed data sets, joined so that one path selects for them all."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._arrays import Array
from ..exceptions import NoRootError
from ..sampling.reference import rubins_rules
from ..selection.options import Options
from ..selection.terms import Terms
from ..solving.equations import Equations
from ..solving.full_fit import FullFit
from ..solving.root import Root, Stalled, find_root, is_stable
from .model_fit import ModelFit


def said_once(each: Iterable[Iterable[str]]) -> list[str]:
    """All that the first imputation says, and what a later one adds in more than its figures."""

    def wording(text: str) -> str:
        return re.sub(r"(?<![\w.])-?\d[\d.,e+-]*", "", text)

    said: list[str] = []
    for texts in each:
        known = set(map(wording, said))
        said += [text for text in texts if wording(text) not in known]
    return said


class Averaged(Equations):
    """The mean of several sets of equations, which have the same rows and parameters."""

    def __init__(self, each: Sequence[Equations]) -> None:
        self.each = each
        self.nobs = each[0].nobs
        self.precision = max(equations.precision for equations in each)
        self.costly_information = any(equations.costly_information for equations in each)
        self.is_linear = all(equations.is_linear for equations in each)
        self.holds_everywhere = all(equations.holds_everywhere for equations in each)

    def mean(self, params: Array) -> Array:
        return np.mean([equations.mean(params) for equations in self.each], axis=0)

    def linearise(self, params: Array) -> tuple[Array, Array]:
        means, informations = zip(*(equations.linearise(params) for equations in self.each))
        return np.mean(means, axis=0), np.mean(informations, axis=0)

    def rows(self, params: Array) -> Array:
        total = self.each[0].rows(params)
        for equations in self.each[1:]:
            total += equations.rows(params)
        return total / len(self.each)

    @cached_property
    def coarser(self) -> Equations:
        return Averaged([equations.coarser for equations in self.each])

    def row_sd(self, params: Array) -> float:
        return float(np.mean([equations.row_sd(params) for equations in self.each]))


class PooledFit(FullFit):
    """The ``fits`` of the completed data sets, by one method. Its equations are the mean of theirs.

    Its ``root`` is the mean of their roots, until ``for_selection`` solves those equations.
    """

    def __init__(self, fits: Sequence[ModelFit], root: Root | None = None) -> None:
        first = fits[0]
        if root is None:
            params = np.mean([fit.root.params for fit in fits], axis=0)
            information = np.mean([fit.root.information for fit in fits], axis=0)
            root = Root(Averaged([fit.equations for fit in fits]), params, information)
        super().__init__(root, first.reported, first.sampling)
        self.fits = fits
        self.df_shift = float(np.mean([fit.df_shift for fit in fits]))

    @property
    def imputations(self) -> Sequence[ModelFit]:
        return self.fits

    @property
    def cautions(self) -> list[str]:
        """What any of the fits has to warn of."""
        return said_once(fit.cautions for fit in self.fits)

    def imputation_variance(self, params: Array) -> Array:
        means = np.array([fit.equations.mean(params) for fit in self.fits])
        _, _, between = rubins_rules(means, np.zeros((1, 1, 1)))
        return self.nobs * between

    @property
    def counted(self) -> Array:
        return self.fits[0].counted

    def terms(self, hierarchy: bool) -> Terms:
        """``ModelData.terms``, centred at the means of all the imputations."""
        each = [fit.data.terms(hierarchy) for fit in self.fits]
        centrings = [terms.centring for terms in each if terms.centring is not None]
        if not centrings:
            return each[0]
        return replace(each[0], centring=np.mean(centrings, axis=0))

    def for_selection(self, options: Options) -> "PooledFit":
        """The fit that a path starts from."""
        if options.penalty is None:
            return self
        unsolved = PooledFit([fit.for_selection(options) for fit in self.fits])
        failure = NoRootError(
            "Each imputation has a fit, but they differ so much that no one path serves them all. Use penalty=None, or "
            "fewer terms."
        )
        try:
            root = find_root(unsolved.equations, unsolved.root.params)
        except Stalled:
            raise failure from None
        if not is_stable(root.information):
            raise failure
        return PooledFit(unsolved.fits, root)

    def of_terms(self, kept: Array) -> tuple[Array, Array]:
        """``ModelFit.of_terms``, pooled by Rubin's rules."""
        estimates, covariances = zip(*(fit.of_terms(kept) for fit in self.fits))
        mean, covariance, _ = rubins_rules(np.array(estimates), np.array(covariances))
        return mean, covariance

    @cached_property
    def full_covariance(self) -> Array:
        _, covariance = self.of_terms(np.ones(self.reported, dtype=bool))
        return covariance

    def refuse_exact_fit(self) -> None:
        for fit in self.fits:
            fit.refuse_exact_fit()

    def base_loss(self, size: float | None = None) -> float:
        return float(np.mean([fit.base_loss(size) for fit in self.fits]))

    def plugin_loss(self, params: Array) -> float:
        return float(np.mean([fit.plugin_loss(params) for fit in self.fits]))
