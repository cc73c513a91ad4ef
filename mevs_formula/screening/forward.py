"""A forward search among very many terms, by corrected score tests."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._arrays import Array, inverse, orthonormal, whitener
from ..design.layout import INTERCEPT
from ..fitting.error_free import ROUGH
from ..scores.base import Affine
from ..scores.system import Blocks, System
from ..solving.root import Root, Stalled, find_root, is_stable
from .candidates import Candidates
from .projection import Projection

#: So many of the terms that a cheap statistic ranks best get the robust one.
SHORTLIST = 12
#: No combination of the model's columns may have under this share of the least reliable column's reliability.
LEAST_SHARE = 0.3
#: A column that picks out a row or two leaves them no residual, so one form of a test counts only up to this times the
#: other.
MOST_GAP = 4
#: This share is added to a test's variances, so that a term whose columns' scores are collinear can be tested.
JITTER = 1e-9


@dataclass(frozen=True)
class Step:
    """Terms that enter together, one with any parents that it lacks; their number of columns; and its score test."""

    terms: list[int]
    width: int
    statistic: float


def corrected_gradient(data: Candidates, residuals: Array, slopes: Array, along: float = 0.0) -> Array:
    """The mean score of every column, for a fit with those ``slopes`` whose own score times them is ``along``.

    Every score here is the residual times the column, plus some multiple of the error covariance times the slopes.
    """
    gradient = data.columns @ residuals / data.nobs
    covariance = data.noise @ slopes
    variance = slopes @ covariance
    if variance > 0:
        return gradient + covariance * (along - slopes @ gradient) / variance
    return gradient


def _nears_singular(h: Array, omega: Array, weights: Array) -> bool:
    """Whether some combination of the columns h (K, n) is far less reliable than any one of them."""
    gram = (h * weights) @ h.T / len(weights)
    try:
        rotation = whitener(gram)
    except np.linalg.LinAlgError:
        return True
    # The largest share of the variance that is error.
    together = np.linalg.eigvalsh(rotation.T @ omega @ rotation)[-1]
    alone = (np.diag(omega) / np.diag(gram)).max()
    return bool(1 - together < LEAST_SHARE * (1 - alone))


def _separate_blocks(data: Candidates, count: int) -> Blocks:
    """Blocks for ``count`` local coefficients, each of which is one parameter."""
    ones = np.ones((1, data.nobs))
    matrices = [ones for _ in range(count)]
    if data.spec.formula.left.absorbs_constant:
        # A baseline that absorbs the intercept leaves its local coefficient, with no parameter in it.
        matrices[0] = ones[:0]
        indices = [np.arange(0), *np.arange(count - 1)[:, None]]
    else:
        indices = list(np.arange(count)[:, None])
    return Blocks(indices, matrices, matrices, data.offset, {})


class ForwardSearch:
    """The model that grows by the term with the largest score test, from those whose ``weights`` are 0."""

    def __init__(self, data: Candidates, weights: Array, hierarchy: bool) -> None:
        self.data = data
        self.weights = weights
        self.hierarchy = hierarchy
        free = [k for k, label in enumerate(data.terms.labels) if label == INTERCEPT or not weights[k]]
        #: The terms that are in every model.
        self.forced = list(dict.fromkeys(self.with_parents(free)))
        #: Which terms are in the model now.
        self.inside = np.isin(np.arange(len(weights)), self.forced)
        #: Terms that had the best test and no stable root, with that test.
        self.passed_over: dict[int, float] = {}
        #: A constant and the smooths, which are in every model.
        self._fixed = np.ones((1, data.nobs))
        # Centring would leave a constant column as rounding error, which would then count as a covariate.
        smooths = data.smooth_columns[np.ptp(data.smooth_columns, axis=1) > 0]
        if len(smooths):
            basis = orthonormal(data.centred(smooths), data.row_weights)
            self._fixed = np.vstack([self._fixed, basis])

    def with_parents(self, terms: list[int]) -> list[int]:
        """Those terms, each after any that hierarchy keeps with it."""
        family = []
        for term in terms:
            if self.hierarchy:
                family += self.data.parents_of(term)
            family.append(int(term))
        return family

    def columns_of(self, terms: list[int]) -> Array:
        return np.array([j for term in terms for j in self.data.terms.columns[term]], dtype=int)

    def best_terms(self, squares: Array, count: int) -> Array:
        """The best terms outside the model, by the mean of their columns' ``squares`` over their squared weight."""
        means = np.bincount(self.data.term_of_column, squares) / self.data.widths
        sizes = means / np.where(self.inside, np.inf, self.weights**2)
        best = np.argpartition(-sizes, min(count, len(sizes) - 1))[:count]
        best = best[np.argsort(-sizes[best], kind="stable")]
        return best[sizes[best] > 0]

    def steps(self) -> Iterator[Step]:
        """The search's steps, which end when no term that is left gives a stable root."""
        data = self.data
        active = self.columns_of(self.forced)
        active = active[data.variances[active] > 0]
        root = self._fit(active, np.zeros(0))
        if root is None:
            return
        projection = Projection(data, self._fixed[:1], data.variances.copy())
        entering = np.vstack([self._fixed[1:], data.columns[active]])
        while True:
            for column in entering:
                # Projecting twice keeps the basis orthogonal despite rounding.
                projection.add(projection.residuals(column))
            for term, statistic in self._tests(root, active, projection).items():
                terms = [member for member in self.with_parents([term]) if not self.inside[member]]
                added = self.columns_of(terms)
                larger = self._fit(np.append(active, added), root.params)
                if larger:
                    break
                self.passed_over.setdefault(term, statistic)
            else:
                return
            self.inside[terms] = True
            root = larger
            active = np.append(active, added)
            entering = data.columns[added]
            yield Step(terms, len(added), statistic)

    def _fit(self, active: Array, start: Array) -> Root[System] | None:
        """The corrected fit of those columns, centred, each as a local coefficient; None if it is not stable."""
        data = self.data
        fixed = len(self._fixed)
        h = np.vstack([self._fixed, data.centred(data.columns[active])])
        if len(h) >= data.sample_size:
            return None
        omega = np.zeros((len(h), len(h), 1))
        omega[fixed:, fixed:, 0] = data.noise_among(active)
        if _nears_singular(h, omega[:, :, 0], data.row_weights):
            return None
        score = data.response.closed_forms.affine(h, omega)
        blocks = _separate_blocks(data, len(h))
        noise = float(data.y.std()) if data.family.is_linear else 1.0
        system = data.response.system(blocks, score, data.weights, noise, np.zeros(0))
        size = len(h)
        if data.spec.formula.left.absorbs_constant:
            size -= 1
        elif not len(start):
            overall_mean = data.y.sum() / data.trials.sum()
            start = data.family.link([overall_mean]) - data.offset.mean()
        try:
            root = find_root(system, np.append(start, np.zeros(size - len(start))), ROUGH)
        except (Stalled, np.linalg.LinAlgError):
            return None
        if len(root.params) and not is_stable(root.information):
            return None
        return root

    def _tests(self, root: Root[System], active: Array, projection: Projection) -> dict[int, float]:
        """The shortlist with its robust score tests, the best first."""
        data = self.data
        system = root.equations
        slopes = np.zeros(len(data.columns))
        slopes[active] = root.params[len(root.params) - len(active) :]
        residuals = system.level_residuals(root.params)
        gradient = corrected_gradient(data, residuals, slopes)
        weights = data.response.closed_forms.level_information(system, root.params, residuals)

        usable = projection.is_new() & (data.signal > 0)
        shortlist = self.best_terms(projection.gains(gradient, usable), SHORTLIST)
        columns = self.columns_of(shortlist.tolist())
        columns = columns[usable[columns]]
        adjusted, information = self._adjusted(system, active, columns, weights)
        identified = _is_identified(data.term_of_column[columns], information)
        if not identified.any():
            return {}
        columns = columns[identified]
        adjusted = adjusted[identified]
        information = information[np.ix_(identified, identified)]

        terms = data.term_of_column[columns]
        totals = data.nobs * gradient[columns]
        same_term = terms[:, None] == terms
        # The variance is taken here and one Newton step on, at the fit with the term. Either is right if it is null.
        newton_step = inverse(information * same_term) @ totals
        moves = (same_term * newton_step) @ adjusted
        here = self._statistics(terms, totals, adjusted * residuals)
        one_step_on = self._statistics(terms, totals, adjusted * (residuals - weights * moves))
        tested = np.unique(terms)
        # The larger ranks better. But each null term inflates a corrected fit, so the smaller says when to stop.
        smaller, larger = np.sort([here, one_step_on], axis=0)[:, tested]
        ranks = np.minimum(larger, MOST_GAP * smaller) / data.widths[tested] / self.weights[tested] ** 2
        order = np.argsort(-ranks, kind="stable")
        return dict(zip(tested[order].tolist(), smaller[order].tolist()))

    def _statistics(self, terms: Array, totals: Array, parts: Array) -> Array:
        """The score test by term number, from each column's term, its total score and the rows' ``parts`` (k, n)."""
        parts = parts - parts.mean(axis=1, keepdims=True)
        deviations = self.data.sample.sampling.deviations(parts.T)
        same_term = terms[:, None] == terms
        covariance = deviations.T @ deviations * same_term
        covariance += JITTER * np.diag(np.diag(covariance) + 1e-200)
        return np.bincount(terms, totals * (inverse(covariance) @ totals))

    def _adjusted(self, system: System, active: Array, columns: Array, weights: Array) -> tuple[Array, Array]:
        """The columns less what the model's coefficients take up of them, and their corrected information."""
        assert isinstance(system.score, Affine)
        data = self.data
        h = system.score.h
        fixed = len(self._fixed)
        both = np.vstack([h, data.centred(data.columns[columns])])
        old = slice(len(h))
        new = slice(len(h), None)
        information = (both * weights) @ both.T
        information[fixed:, fixed:] -= data.noise_among(np.append(active, columns)) * weights.sum()
        try:
            taken = inverse(information[old, old]) @ information[old, new]
        except np.linalg.LinAlgError:
            return both[new], 0 * information[new, new]
        adjusted = both[new] - taken.T @ h
        return adjusted, information[new, new] - information[new, old] @ taken


def _is_identified(terms: Array, information: Array) -> Array:
    """For each column, whether the errors and the model leave its term some information in every direction."""
    identified = np.diag(information) > 0
    for term in np.flatnonzero(np.bincount(terms) > 1):
        members = terms == term
        identified[members] = is_stable(information[np.ix_(members, members)])
    return identified
