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

#: So many of the terms that a cheap statistic ranks best get the robust one.
SHORTLIST = 12
#: A column with less than this share of its variance left by those in the model adds nothing to them.
EXPLAINED = 1e-8
#: No combination of the model's columns may have under this share of the least reliable column's reliability.
LEAST_SHARE = 0.3
#: A column that picks out a row or two leaves them no residual, so one form of a test counts only up to this times the
#: other.
MOST_GAP = 4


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
    gradient, pull = data.columns @ residuals / data.nobs, data.noise @ slopes
    variance = slopes @ pull
    return gradient + pull * (along - slopes @ gradient) / variance if variance > 0 else gradient


def _nears_singular(h: Array, omega: Array, weights: Array) -> bool:
    gram = (h * weights) @ h.T / len(weights)
    try:
        rotation = whitener(gram)
    except np.linalg.LinAlgError:
        return True
    together, alone = np.linalg.eigvalsh(rotation.T @ omega @ rotation)[-1], (np.diag(omega) / np.diag(gram)).max()
    return bool(1 - together < LEAST_SHARE * (1 - alone))


class ForwardSearch:
    """The model that grows by the term with the largest score test, from those whose ``weights`` are 0."""

    def __init__(self, data: Candidates, weights: Array, hierarchy: bool) -> None:
        self.data, self.weights, self.hierarchy = data, weights, hierarchy
        self.widths = np.array([len(own) for own in data.terms.columns])
        self.owner = np.repeat(np.arange(len(weights)), self.widths)
        free = [k for k, label in enumerate(data.terms.labels) if label == INTERCEPT or not weights[k]]
        self.forced = list(dict.fromkeys(own for term in free for own in self.family_of(term)))
        self.inside = np.isin(np.arange(len(weights)), self.forced)
        #: Terms that had the best test and no stable root, with that test.
        self.passed_over: dict[int, float] = {}
        #: A constant and the smooths, which are in every model.
        self._fixed = np.ones((1, data.nobs))
        # Centring would leave a constant column as rounding error, which would then count as a covariate.
        if len(smooths := data.smooth_columns[np.ptp(data.smooth_columns, axis=1) > 0]):
            self._fixed = np.vstack([self._fixed, orthonormal(data.centred(smooths), data.row_weights)])

    def family_of(self, term: int) -> list[int]:
        return [*(self.data.parents_of(term) if self.hierarchy else ()), int(term)]

    def columns_of(self, terms: list[int]) -> Array:
        return np.array([j for term in terms for j in self.data.terms.columns[term]], dtype=int)

    def best_terms(self, squares: Array, count: int) -> Array:
        """Of those outside the model, by the mean of their columns' ``squares`` over the term's squared weight."""
        sizes = np.bincount(self.owner, squares) / self.widths / np.where(self.inside, np.inf, self.weights**2)
        best = np.argpartition(-sizes, min(count, len(sizes) - 1))[:count]
        best = best[np.argsort(-sizes[best], kind="stable")]
        return best[sizes[best] > 0]

    def steps(self) -> Iterator[Step]:
        """They end when no term that is left gives a stable root."""
        data, shares = self.data, self.data.row_weights / self.data.nobs
        active = self.columns_of(self.forced)
        active = active[data.variances[active] > 0]
        if (root := self._fit(active, np.zeros(0))) is None:
            return
        # What the model leaves of each column's variance is kept current by Gram-Schmidt.
        basis, left = self._fixed[:1], data.variances.copy()
        new = np.vstack([self._fixed[1:], data.columns[active]])
        while True:
            for column in new:
                for _ in range(2):
                    column = column - (basis @ (column * shares)) @ basis
                basis = np.vstack([basis, column := column / (np.sqrt(column**2 @ shares) + 1e-300)])
                left -= (data.columns @ (column * shares)) ** 2
            tests = self._tests(root, active, left)
            for term in tests:
                terms = [own for own in self.family_of(term) if not self.inside[own]]
                added = self.columns_of(terms)
                if found := self._fit(np.append(active, added), root.params):
                    break
                self.passed_over.setdefault(term, tests[term])
            else:
                return
            self.inside[terms] = True
            root, active, new = found, np.append(active, added), data.columns[added]
            yield Step(terms, len(added), tests[term])

    def _fit(self, active: Array, start: Array) -> Root[System] | None:
        """The corrected fit of those columns, centred, each a local coefficient of its own."""
        data, fixed = self.data, len(self._fixed)
        h = np.vstack([self._fixed, data.centred(data.columns[active])])
        if len(h) >= data.sample_size:
            return None
        omega = np.zeros((len(h), len(h), 1))
        omega[fixed:, fixed:, 0] = data.noise_among(active)
        if _nears_singular(h, omega[:, :, 0], data.row_weights):
            return None
        score, ones = data.response.closed_forms.affine(h, omega), [np.ones((1, data.nobs))] * len(h)
        # A baseline that absorbs the intercept leaves its local coefficient, with no parameter in it.
        first = int(data.spec.formula.left.absorbs_constant)
        matrices = [ones[0][first:], *ones[1:]]
        indices = [np.arange(1 - first), *np.arange(1 - first, len(h) - first)[:, None]]
        blocks = Blocks(indices, matrices, matrices, data.offset, {})
        arguments = blocks, score, data.weights, float(data.y.std()) if data.family.is_linear else 1.0, np.zeros(0)
        system = data.response.system(*arguments)
        if not (len(start) or first):
            start = data.family.link([data.y.sum() / data.trials.sum()]) - data.offset.mean()
        try:
            root = find_root(system, np.append(start, np.zeros(len(h) - first - len(start))), ROUGH)
        except (Stalled, np.linalg.LinAlgError):
            return None
        return root if not len(root.params) or is_stable(root.information) else None

    def _tests(self, root: Root[System], active: Array, left: Array) -> dict[int, float]:
        """The shortlist with its robust score tests, the best first."""
        data, system, slopes = self.data, root.equations, np.zeros(len(self.owner))
        slopes[active] = root.params[len(root.params) - len(active) :]
        residuals = system.level_residuals(root.params)
        gradient = corrected_gradient(data, residuals, slopes)
        weights = data.response.closed_forms.level_information(system, root.params, residuals)
        usable = (left > EXPLAINED * data.variances) & (data.signal > 0)
        columns = self.columns_of(self.best_terms(gradient**2 / np.where(usable, left, np.inf), SHORTLIST).tolist())
        columns = columns[usable[columns]]
        own, information = self._adjusted(system, active, columns, weights)
        columns, own, information = _identified(self.owner[columns], columns, own, information)
        if not len(columns):
            return {}
        terms, totals = self.owner[columns], data.nobs * gradient[columns]
        same = terms[:, None] == terms
        # The variance is taken here and one Newton step on, at the fit with the term. Either is right if it is idle.
        moves = (same * (inverse(information * same) @ totals)) @ own
        tests = []
        for parts in (own * residuals, own * (residuals - weights * moves)):
            parts = data.sample.sampling.deviations((parts - parts.mean(axis=1, keepdims=True)).T)
            covariance = parts.T @ parts * same
            covariance += 1e-9 * np.diag(np.diag(covariance) + 1e-200)
            tests.append(np.bincount(terms, totals * (inverse(covariance) @ totals)))
        found = np.unique(terms)
        # The larger ranks better. But each idle term inflates a corrected fit, so the smaller says when to stop.
        smaller, larger = np.sort(tests, axis=0)[:, found]
        ranks = np.minimum(larger, MOST_GAP * smaller) / self.widths[found] / self.weights[found] ** 2
        return {int(found[k]): float(smaller[k]) for k in np.argsort(-ranks, kind="stable")}

    def _adjusted(self, system: System, active: Array, columns: Array, weights: Array) -> tuple[Array, Array]:
        """The columns less what the model's coefficients take up of them, and their corrected information."""
        assert isinstance(system.score, Affine)
        data, h, fixed = self.data, system.score.h, len(self._fixed)
        both, inner, outer = np.vstack([h, data.centred(data.columns[columns])]), slice(len(h)), slice(len(h), None)
        information = (both * weights) @ both.T
        information[fixed:, fixed:] -= data.noise_among(np.append(active, columns)) * weights.sum()
        try:
            taken = inverse(information[inner, inner]) @ information[inner, outer]
        except np.linalg.LinAlgError:
            return both[outer], 0 * information[outer, outer]
        return both[outer] - taken.T @ h, information[outer, outer] - information[outer, inner] @ taken


def _identified(terms: Array, columns: Array, own: Array, information: Array) -> tuple[Array, Array, Array]:
    """Without the terms of which the errors and the model leave no information."""
    kept = np.diag(information) > 0
    for term in np.flatnonzero(np.bincount(terms) > 1):
        kept[terms == term] = is_stable(information[np.ix_(terms == term, terms == term)])
    return columns[kept], own[kept], information[np.ix_(kept, kept)]
