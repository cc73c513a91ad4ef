"""Whether the rows that have a repeat or a true value were chosen, and on what."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special, stats

from ..._arrays import Array
from ...exceptions import MEVSError
from .regression import Regression
from .study import ALARM, Readings, Study

#: Inverse chances are refused if over this share of the rows had next to none.
UNREACHED = 0.15
#: A second cause that would lead to that refusal needs a p-value below this.
BEYOND_DOUBT = 1e-5
#: A choice is slight if the chosen rows' mean of whatever guided it is within so many SDs of all the rows'.
SLIGHT_SHIFT = 0.05
#: Where nearly all the rows were chosen, the rest have too little say in the fit for a larger shift to matter.
NEARLY_ALL, SLIGHT_SHIFT_IF_NEARLY_ALL = 0.8, 0.15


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
    def how_chosen(self) -> str:
        """A clause that says it, or nothing."""
        causes = ["the response"] * self.on_response + ["the reading"] * self.on_reading
        return f", chosen on {' and '.join(causes)}" * bool(causes)

    @cached_property
    def _chances(self) -> tuple[Array, Array]:
        """Each main row's fitted chance of being chosen, and the logistic model's scores."""
        study, chosen = self.readings.study, self.rows[: self.readings.study.nobs]
        response, readings = _standard(study.response), _standard(_all_readings(study))
        plain = [study.covariates[:, : study.nobs], response, readings]
        curved = [*plain, response**2, readings**2, *(own * readings for own in response)]
        bent = [*curved, _hats(response, 8), _hats(readings, 8)]
        fits = [_logistic(np.vstack(columns), chosen) for columns in (plain, curved, bent)]
        _, chances, basis = min(fits, key=lambda fit: fit[0])
        return chances, basis * (chosen - chances)

    @property
    def unreached(self) -> float:
        """The share of the rows that would not, between them, yield two chosen ones."""
        return float(np.mean(np.cumsum(np.sort(self._chances[0])) < 2))

    @cached_property
    def inverse_chances(self) -> Array:
        """Weights under which the chosen rows stand for all, and which are 0 in the others."""
        study = self.readings.study
        if self.unreached > UNREACHED:
            raise MEVSError(
                f"The error of {self.readings.label} cannot be learnt: the rows that show it were "
                f"{self.how_chosen[2:]}, and {self.unreached:.0%} of the rows had next to no chance. Add a random "
                f"subsample or an external study, or state its size."
            )
        weights = study.weights * self.rows
        weights[: study.nobs] *= self.rows[: study.nobs].mean() / np.maximum(self._chances[0], 1e-12)
        return weights

    def balanced(self, influence: Array) -> Array:
        """Of an estimate made with ``inverse_chances``. Fitted chances balance the sample, and so reduce it."""
        nobs, balanced = self.readings.study.nobs, influence.copy()
        scores = Regression.on(np.vstack([np.ones(nobs), self._chances[1]]), np.ones(nobs))
        balanced[..., :nobs] = scores.residuals(influence[..., :nobs]) / (1 - scores.leverage)
        return balanced

    @property
    def weights(self) -> Array:
        """For a regression on the readings, which only choice by the response would bias."""
        return self.inverse_chances if self.on_response else self.readings.study.weights * self.rows

    def adjusted(self, influence: Array) -> Array:
        """Of an estimate made with ``weights``."""
        return self.balanced(influence) if self.on_response else influence


def subsample_of(readings: Readings, name: str, rows: Array, seen: Array | None = None, tests: int = 1) -> Subsample:
    """``seen`` is what else of the readings could have guided the choice. ``tests`` share the level."""
    study = readings.study

    def check() -> tuple[bool, bool]:
        has_reading = np.isfinite(readings.values[readings.by_completeness[0]]) & study.is_main
        if np.ptp(rows[has_reading].astype(float)) == 0:
            return False, False
        guides = _all_readings(study) if seen is None else np.vstack([_all_readings(study), seen])
        pairs = ((study.response, guides), (guides, study.response))
        p_values = np.array([_p_value(study, rows, has_reading, *pair) for pair in pairs])
        found = p_values < ALARM / tests
        if (
            found.all()
            and p_values.max() > BEYOND_DOUBT
            and Subsample(readings, rows, True, True).unreached > UNREACHED
        ):
            found[p_values.argmax()] = False
        # Leaving a repeat out costs far more than the bias of a slight choice.
        is_repeat = "truth" not in readings.arguments
        if is_repeat and found[1] and _is_slight(np.vstack([study.response, guides]), rows[: study.nobs]):
            return False, False
        return bool(found[0]), bool(found[1])

    return Subsample(readings, rows, *(study.finding(f"{readings.label}: {name} chosen", check) or (False, False)))


def _is_slight(guides: Array, chosen: Array) -> bool:
    ranks = _ranks(guides) - 0.5
    shift = np.abs(_standard(np.vstack([ranks, ranks**2]))[:, chosen].mean(axis=1)).max()
    return bool(shift < (SLIGHT_SHIFT_IF_NEARLY_ALL if chosen.mean() >= NEARLY_ALL else SLIGHT_SHIFT))


def _all_readings(study: Study) -> Array:
    return study.readings[:, : study.nobs]


def _p_value(study: Study, chosen: Array, among: Array, tested: Array, held: Array) -> float:
    """Whether ``tested``, or its distance from the middle, tells who was chosen once ``held`` and the covariates have.

    The model is linear in the probability, which a rule such as "all the cases" does not upset as it does a logistic.
    """
    main, weights = slice(study.nobs), among[: study.nobs].astype(float)
    exact, chosen = study.covariates[:, main], chosen[main].astype(float)
    guess = Regression.on(np.vstack([exact, _standard(exact[1:]) ** 2]), weights).fitted(chosen)
    knots = int(np.clip(np.sqrt(min(chosen.sum(), (1 - chosen).sum())), 3, 10))
    null = Regression.on(np.vstack([exact, held, _hats(held, knots), _hats(guess[None].round(9), knots)]), weights)
    ranks = _ranks(tested) - 0.5
    products = null.score_products(chosen, np.vstack([ranks, ranks**2]))
    return study.p_value(np.pad(products, ((0, 0), (0, len(among) - study.nobs))), among)


def _standard(columns: Array) -> Array:
    return (columns - columns.mean(axis=1, keepdims=True)) / (columns.std(axis=1, keepdims=True) + 1e-300)


def _ranks(columns: Array) -> Array:
    return (stats.rankdata(columns, axis=1) - 0.5) / columns.shape[1]


def _hats(columns: Array, count: int) -> Array:
    """A broken-line basis in each column's ranks."""
    positions = (count - 1) * _ranks(columns)[:, None]
    return np.maximum(1 - np.abs(positions - np.arange(count)[:, None]), 0).reshape(-1, columns.shape[1])


def _logistic(columns: Array, chosen: Array) -> tuple[float, Array, Array]:
    """AIC, the fitted chances and the basis. A slight ridge keeps a stratum that was taken whole finite."""
    basis = Regression.on(columns, np.ones(len(chosen))).basis
    coefs, ridge = np.zeros(len(basis)), 1e-2

    def deviance(at: Array) -> float:
        return float(2 * np.logaddexp(0, (1 - 2 * chosen) * (at @ basis)).sum() + ridge * at @ at)

    for _ in range(100):
        chances = special.expit(coefs @ basis)
        information = (basis * (chances * (1 - chances))) @ basis.T + ridge * np.eye(len(basis))
        step = np.linalg.solve(information, basis @ (chosen - chances) - ridge * coefs)
        if step @ information @ step < 1e-10:
            break
        before = deviance(coefs)
        coefs = (
            coefs + next((share for share in 0.5 ** np.arange(20) if deviance(coefs + share * step) < before), 0) * step
        )
    return deviance(coefs) + 2 * len(basis), chances, basis
