"""Whether the rows that have a repeat or a true value were chosen, and on what."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from ..._arrays import Array
from ...exceptions import MEVSError
from .regression import Regression, with_constant
from .study import ALARM, Readings, Study

#: Inverse chances are refused if over this share of the rows had next to none.
UNREACHED = 0.15
#: A second cause that would lead to that refusal needs a p-value below this.
BEYOND_DOUBT = 1e-5
#: A choice is slight if the chosen rows' mean of whatever guided it is within so many SDs of all the rows'.
SLIGHT_SHIFT = 0.05
#: Where nearly all the rows were chosen, the rest have too little say in the fit for a larger shift to matter.
NEARLY_ALL = 0.8
SLIGHT_SHIFT_IF_NEARLY_ALL = 0.15
#: Rows had next to no chance if, between them, they would yield fewer chosen ones than this.
FEWEST_EXPECTED = 2
#: A floor under the fitted chances, which keeps their inverses finite.
LEAST_CHANCE = 1e-12
#: The knots of a broken line in the most flexible model of the chances.
KNOTS_FOR_CHANCES = 8
#: Those in a test of the choice grow with the root of the rows, between these limits.
FEWEST_KNOTS = 3
MOST_KNOTS = 10
#: A slight ridge keeps the logistic coefficient of a stratum that was taken whole finite.
RIDGE = 1e-2
#: The logistic fit stops when a step would lower the deviance by less than this, or after so many steps.
CONVERGED = 1e-10
MOST_STEPS = 100
MOST_HALVINGS = 20


@dataclass(frozen=True)
class Subsample:
    """The rows with extra information about one error. Choice by the exact covariates alone does no harm."""

    readings: Readings
    rows: Array
    on_response: bool
    on_reading: bool

    @property
    def is_random(self) -> bool:
        return not (self.on_response or self.on_reading)

    @property
    def causes(self) -> str:
        """What the rows were chosen on, in words."""
        causes = []
        if self.on_response:
            causes.append("the response")
        if self.on_reading:
            causes.append("the reading")
        return " and ".join(causes)

    @property
    def how_chosen(self) -> str:
        """A clause that says it, or nothing."""
        if self.is_random:
            return ""
        return f", chosen on {self.causes}"

    @property
    def main_rows(self) -> Array:
        """Whether each main row was chosen, (n,)."""
        return self.rows[: self.readings.study.nobs]

    @cached_property
    def _chances_and_scores(self) -> tuple[Array, Array]:
        """Each main row's fitted chance of being chosen, and the logistic model's scores."""
        study = self.readings.study
        response = standardised(study.response)
        readings = standardised(_all_readings(study))
        plain = [study.covariates[:, : study.nobs], response, readings]
        interactions = [column * readings for column in response]
        curved = [*plain, response**2, readings**2, *interactions]
        bent = [*curved, hats(response, KNOTS_FOR_CHANCES), hats(readings, KNOTS_FOR_CHANCES)]
        fits = [_logistic(np.vstack(columns), self.main_rows) for columns in (plain, curved, bent)]
        best = min(fits, key=lambda fit: fit.aic)
        return best.chances, best.basis * (self.main_rows - best.chances)

    @property
    def unreached(self) -> float:
        """The share of the rows that had next to no chance."""
        chances, _ = self._chances_and_scores
        expected = np.cumsum(np.sort(chances))
        return float(np.mean(expected < FEWEST_EXPECTED))

    @cached_property
    def inverse_chances(self) -> Array:
        """Weights under which the chosen rows stand for all, and which are 0 in the others."""
        study = self.readings.study
        if self.unreached > UNREACHED:
            raise MEVSError(
                f"The error of {self.readings.label} cannot be learnt: the rows that show it were "
                f"chosen on {self.causes}, and {self.unreached:.0%} of the rows had next to no chance. Add a random "
                f"subsample or an external study, or state its size."
            )
        chances, _ = self._chances_and_scores
        weights = study.weights * self.rows
        weights[: study.nobs] *= self.main_rows.mean() / np.maximum(chances, LEAST_CHANCE)
        return weights

    def balanced(self, influence: Array) -> Array:
        """The influence of an estimate made with ``inverse_chances``, reduced as fitted chances balance the sample."""
        nobs = self.readings.study.nobs
        _, scores = self._chances_and_scores
        fit = Regression.on(with_constant(scores), np.ones(nobs))
        balanced = influence.copy()
        balanced[..., :nobs] = fit.residuals(influence[..., :nobs]) / (1 - fit.leverage)
        return balanced

    @property
    def weights(self) -> Array:
        """The rows' weights in a regression on the readings, which only choice by the response would bias."""
        if self.on_response:
            return self.inverse_chances
        return self.readings.study.weights * self.rows

    def adjusted(self, influence: Array) -> Array:
        """The influence of an estimate made with ``weights``, allowing for how those were found."""
        if self.on_response:
            return self.balanced(influence)
        return influence


def subsample_of(readings: Readings, name: str, rows: Array, earlier: Sequence[int] = (), tests: int = 1) -> Subsample:
    """The marked ``rows`` of the study, with what they were chosen on.

    ``earlier`` are the occasions whose readings could have guided the choice. ``tests`` share the level.
    """
    question = f"{readings.label}: {name} chosen"
    causes = readings.study.finding(question, lambda: _causes_of_choice(readings, rows, earlier, tests))
    on_response, on_reading = causes or (False, False)
    return Subsample(readings, rows, on_response, on_reading)


def _level_and_range(readings: Readings, earlier: Sequence[int]) -> tuple[Array, Array]:
    """What several earlier readings show of each main row: a third may be taken because the first two disagree.

    Then indicators of how many of them the row has, which moves both whatever their values. Each is (columns, n).
    """
    nobs = readings.study.nobs
    if len(earlier) <= 1:
        return np.zeros((0, nobs)), np.zeros((0, nobs))
    values = readings.values[list(earlier), :nobs]
    filled = np.where(np.isnan(values), readings.first[:nobs], values)
    counts = np.isfinite(values).sum(axis=0)
    return np.array([filled.mean(axis=0), np.ptp(filled, axis=0)]), counts == np.unique(counts)[1:, None]


def _causes_of_choice(readings: Readings, rows: Array, earlier: Sequence[int], tests: int) -> tuple[bool, bool]:
    """Whether the rows were chosen on the response, and whether on the reading."""
    study = readings.study
    fullest = readings.values[readings.by_completeness[0]]
    has_reading = np.isfinite(fullest) & study.is_main
    if np.ptp(rows[has_reading].astype(float)) == 0:
        return False, False
    seen, patterns = _level_and_range(readings, earlier)
    guides = np.vstack([_all_readings(study), seen])
    p_response = _p_value(study, rows, has_reading, tested=study.response, held=guides, patterns=patterns)
    p_reading = _p_value(study, rows, has_reading, tested=guides, held=study.response, patterns=patterns)
    on_response = p_response < ALARM / tests
    on_reading = p_reading < ALARM / tests

    one_is_doubtful = on_response and on_reading and max(p_response, p_reading) > BEYOND_DOUBT
    if one_is_doubtful and Subsample(readings, rows, True, True).unreached > UNREACHED:
        on_response = p_response < p_reading
        on_reading = not on_response
    # Leaving a repeat out costs far more than the bias of a slight choice.
    is_guided_repeat = on_reading and not readings.has_truth
    if is_guided_repeat and _is_slight(np.vstack([study.response, guides]), rows[: study.nobs]):
        return False, False
    return on_response, on_reading


def _is_slight(guides: Array, chosen: Array) -> bool:
    """Whether the chosen rows are nearly like all the rows, in the level and spread of the ``guides``."""
    features = standardised(_level_and_distance(guides))
    shift = np.abs(features[:, chosen].mean(axis=1)).max()
    if chosen.mean() >= NEARLY_ALL:
        return bool(shift < SLIGHT_SHIFT_IF_NEARLY_ALL)
    return bool(shift < SLIGHT_SHIFT)


def _all_readings(study: Study) -> Array:
    return study.readings[:, : study.nobs]


def _p_value(study: Study, chosen: Array, among: Array, tested: Array, held: Array, patterns: Array) -> float:
    """Whether ``tested``, or its distance from the middle, tells who was chosen once ``held`` and the covariates have.

    The model is linear in the probability, which a rule such as "all the cases" does not upset as it does a logistic.
    ``patterns`` are indicators that are held too.
    """
    main = slice(study.nobs)
    weights = among[main].astype(float)
    chosen = chosen[main].astype(float)
    exact = study.covariates[:, main]
    guess = Regression.on(np.vstack([exact, standardised(exact[1:]) ** 2]), weights).fitted(chosen)
    # Guesses that differ only by rounding must tie in rank.
    guess = guess[None].round(9)
    rarer = min(chosen.sum(), (1 - chosen).sum())
    knots = int(np.clip(np.sqrt(rarer), FEWEST_KNOTS, MOST_KNOTS))
    null = Regression.on(np.vstack([exact, patterns, held, hats(held, knots), hats(guess, knots)]), weights)
    products = null.score_products(chosen, _level_and_distance(tested))
    external = len(among) - study.nobs
    return study.p_value(np.pad(products, ((0, 0), (0, external))), among)


def standardised(columns: Array) -> Array:
    mean = columns.mean(axis=1, keepdims=True)
    sd = columns.std(axis=1, keepdims=True)
    return (columns - mean) / (sd + 1e-300)


def _ranks(columns: Array) -> Array:
    """Each column's ranks, scaled to lie between 0 and 1."""
    return (stats.rankdata(columns, axis=1) - 0.5) / columns.shape[1]


def _level_and_distance(columns: Array) -> Array:
    """The columns' centred ranks, above the squares of those."""
    ranks = _ranks(columns) - 0.5
    return np.vstack([ranks, ranks**2])


def hats(columns: Array, count: int) -> Array:
    """A broken-line basis in each column's ranks."""
    positions = (count - 1) * _ranks(columns)[:, None]
    knots = np.arange(count)[:, None]
    hats = np.maximum(1 - np.abs(positions - knots), 0)
    return hats.reshape(-1, columns.shape[1])


class _LogisticFit(NamedTuple):
    """A model of the chance of being chosen."""

    aic: float
    chances: Array
    basis: Array


def _logistic(columns: Array, chosen: Array) -> _LogisticFit:
    """The logistic regression of ``chosen`` on the columns, by Newton's method with step halving."""
    basis = Regression.on(columns, np.ones(len(chosen))).basis
    signs = 1 - 2 * chosen

    def deviance(at: Array) -> float:
        losses = np.logaddexp(0, signs * (at @ basis))
        return float(2 * losses.sum() + RIDGE * at @ at)

    def share_to_take(step: Array, start: Array) -> float:
        before = deviance(start)
        for share in 0.5 ** np.arange(MOST_HALVINGS):
            if deviance(start + share * step) < before:
                return share
        return 0.0

    coefs = np.zeros(len(basis))
    for _ in range(MOST_STEPS):
        chances = special.expit(coefs @ basis)
        variances = chances * (1 - chances)
        information = (basis * variances) @ basis.T + RIDGE * np.eye(len(basis))
        score = basis @ (chosen - chances) - RIDGE * coefs
        step = np.linalg.solve(information, score)
        if step @ information @ step < CONVERGED:
            break
        coefs = coefs + share_to_take(step, coefs) * step
    return _LogisticFit(deviance(coefs) + 2 * len(basis), chances, basis)
