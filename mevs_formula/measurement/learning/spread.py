"""Checks that an error's size does not depend on the level of what is measured."""

import numpy as np
from scipy import stats

from ..._arrays import Array
from .regression import Regression
from .study import STRICT_ALARM, Readings

#: Readings are compared within windows this many SDs wide, in which the error jumbles the true values' order.
WINDOW = 3.0
#: SDs follow the readings if neighbours' differ by under this share of what shuffling within the windows gives.
ORDERLY = 0.5
#: That must be so many SDs below the mean of so many shuffles, of at most so many rows.
BEYOND_CHANCE = 3.0
SHUFFLES = 60
MOST_ROWS = 2000
#: A function that turns once in a window travels at most this many times the least distance.
ONE_TURN = 2
#: Or if, given its SD, a reading has under this share of its error's variance.
TOO_PREDICTABLE = 0.7
#: The error's size in the top third of the levels over that in the bottom third, beyond which it matters.
UNEVEN = 1.5
#: Fewer rows than this say too little about the thirds.
FEWEST_ROWS = 30
#: Stated SDs have no noise, so fewer rows show their pattern.
FEWEST_STATED = FEWEST_ROWS // 2


def sds_follow_readings(readings: Readings, variances: Array) -> bool:
    """Whether stated SDs were worked out from the readings, as from a test's table or as a percentage.

    ``variances`` are those of the main rows, (n,).
    """

    def check() -> bool:
        pairs = np.array([readings.first[: readings.study.nobs], np.sqrt(variances)])
        # A row that is there several times shows no more than it does once.
        reading, sd = np.unique(pairs[:, variances > 0], axis=1)
        if len(sd) < FEWEST_STATED or not np.ptp(sd):
            return False
        return _in_order(reading, sd) or _predict_the_reading(reading, sd)

    return bool(readings.study.finding(f"{readings.label}: SDs follow the readings", check))


def _in_order(reading: Array, sd: Array) -> bool:
    """Whether the SDs of nearby readings rise or fall steadily, as those of the true values behind them would not."""
    random = np.random.default_rng(0)
    rows = random.permutation(len(sd))[:MOST_ROWS]
    rows = rows[np.argsort(reading[rows], kind="stable")]
    reading = reading[rows]
    sd = sd[rows]
    ranks = stats.rankdata(sd)
    steps = np.diff(reading) / np.minimum(sd[1:], sd[:-1])
    window = np.append(0, np.cumsum(steps)) // WINDOW
    is_inside = np.diff(window) == 0

    def disorder(order_within: Array) -> Array:
        """The distance that the SDs travel inside the windows. ``order_within`` is from 0 to under 1."""
        order = np.argsort(window + order_within)
        return np.abs(np.diff(ranks[order])) @ is_inside

    observed = disorder(np.arange(len(sd)) / len(sd))
    least = disorder((ranks - 1) / len(sd))
    shuffled = disorder(random.uniform(size=(SHUFFLES, len(sd))))
    by_chance = min(ORDERLY * shuffled.mean(), shuffled.mean() - BEYOND_CHANCE * shuffled.std())
    return bool(observed < by_chance and observed <= ONE_TURN * least)


def _predict_the_reading(reading: Array, sd: Array) -> bool:
    """Rows of one SD must differ by at least their errors, unless that SD came from the reading."""

    def chi_square(columns: Array) -> float:
        residuals = Regression.on(columns, sd**-2).residuals(reading)
        return np.sum((residuals / sd) ** 2)

    columns = np.array([np.ones(len(sd)), sd, sd**2, np.log(sd)])
    alone = chi_square(columns[:1])
    given_sd = chi_square(columns)
    df = len(sd) - len(columns)
    matters = given_sd < TOO_PREDICTABLE * df < alone
    return bool(matters and stats.chi2.cdf(given_sd, df) < STRICT_ALARM)


def following_caution(readings: Readings, variances: Array) -> tuple[str, ...]:
    """A caution if the stated ``variances``, (n,) or (1,), were worked out from the readings."""
    if not (np.ptp(variances) and sds_follow_readings(readings, variances)):
        return ()
    return (
        f"The SDs of {readings.label} follow the readings, as if they were looked up from them. A row's SD then tells "
        f"of its error, which every method assumes that it does not. A curve or a weighted fit can be far off; a "
        f"straight line changes little. Give the SD as a function of the true value, as in sd=f with "
        f"f = lambda x: np.interp(x, scores, sds); or as cv=, if it is a percentage.",
    )


def uneven_caution(readings: Readings, level: Array, errors: Array, rows: Array) -> tuple[str, ...]:
    """A caution if the ``errors`` grow or shrink with the ``level`` in those ``rows`` of the study."""
    if rows.sum() < FEWEST_ROWS:
        return ()
    size = np.abs(errors[rows] - errors[rows].mean())
    order = np.argsort(level[rows], kind="stable")
    thirds = np.array_split(size[order], 3)
    low = np.mean(thirds[0])
    high = np.mean(thirds[-1])
    if max(low, high) <= UNEVEN * min(low, high):
        return ()
    ranks = np.zeros((2, len(rows)))
    ranks[:, rows] = (stats.rankdata([level[rows], size], axis=1) - 0.5) / len(size) - 0.5
    if readings.study.p_value(ranks[0] * ranks[1], rows) >= STRICT_ALARM:
        return ()
    trend = "grows" if high > low else "shrinks"
    finding = (
        f"The error of {readings.label} {trend} with its level: it is typically "
        f"{low:.3g} in the lowest third and {high:.3g} in the highest. The correction takes it to have one size, and "
        f"is then biased in any model but a straight line with a Gaussian response."
    )
    return (f"{finding} {_remedy(readings, high > low)}",)


def _remedy(readings: Readings, grows: bool) -> str:
    by_function = "give sd= a function of the true value"
    least = np.nanmin(readings.values)
    if not grows or least < 0 or readings.is_logged:
        return f"Declare the error on a scale where its spread is even, or {by_function}."
    is_replicated = len(readings.values) > 1
    if least > 0:
        call = "cbind(a, b)" if is_replicated else "w, truth=x"
        return f'If it is in proportion to the level, write me({call}, kind="proportional"); or else {by_function}.'
    roots = 'me(cbind(sqrt(a), sqrt(b)), name="v")' if is_replicated else "me(sqrt(w), truth=sqrt(x))"
    return (
        f'Some readings are 0. If those lie under a limit of detection, enter it and add kind="proportional" and '
        f"below=. Otherwise declare the error on the square roots, as in {roots}."
    )
