"""Dates and periods give the fit that their numbers of days do."""

import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mevs_formula as mf
from tests.support import fit

DAY, NEW = pd.Timedelta(days=1), {"x": [0.0]}


def follow_up(n=200):
    """One exit has a time of day. ``first`` and ``last`` are the same dates as days since 1970."""
    random = np.random.default_rng(0)
    x, first = random.normal(size=n), 14_000.0 + random.integers(0, 900, n)
    last = first + np.ceil(random.exponential(300 * np.exp(-0.5 * x))) + 0.25 * (np.arange(n) == 3)
    data = pd.DataFrame({"x": x, "first": first, "last": last, "e": random.uniform(size=n) < 0.8})
    data["entry"], data["exit"] = (pd.Timestamp(0) + pd.to_timedelta(own, unit="D") for own in (first, last))
    return data.assign(stay=data["exit"] - data["entry"])


DATA = follow_up()


@pytest.mark.parametrize(
    ("dates", "days"),
    [
        ("as.numeric(entry), as.numeric(exit)", "first, last"),
        ("as.numeric(exit) - as.numeric(stay), as.numeric(exit)", "first, last"),
        ("as.numeric(exit) - as.numeric(entry)", "last - first"),
        ("exit - entry", "last - first"),
        ("stay", "last - first"),
        ("(exit - entry)/365.25", "last - first"),
        ("pmin(exit - entry, 400)", "pmin(last - first, 400)"),
    ],
)
def test_times_share_one_unit(dates, days):
    data = DATA.assign(exit=DATA["exit"].mask(DATA.index == 7), last=DATA["last"].mask(DATA.index == 7))
    data["stay"] = data["exit"] - data["entry"]
    results, expected = (fit(f"Surv({own}, e) ~ me(x, sd=.3)", data) for own in (dates, days))
    assert_allclose([results.params, results.bse], [expected.params, expected.bse], rtol=1e-9)
    assert_allclose(pickle.loads(pickle.dumps(results)).model.fit(None).params, expected.params, rtol=1e-9)


def test_dates_in_a_covariate_share_one_unit_on_new_data_too():
    results, expected = fit("x ~ I(as.numeric(exit) - as.numeric(entry))", DATA), fit("x ~ I(last - first)", DATA)
    assert_allclose(results.predict(DATA[:3]), expected.predict(DATA[:3]))


@pytest.mark.parametrize("time", ["last - first", "stay", "as.numeric(exit) - as.numeric(entry)"])
@pytest.mark.parametrize(
    "times", [pd.to_timedelta([100], unit="D"), [datetime.timedelta(100)], np.timedelta64(2400, "h")]
)
def test_a_curve_is_read_at_a_period(time, times):
    expected = fit("Surv(last - first, e) ~ x", DATA).survival(NEW, [100])
    assert_allclose(fit(f"Surv({time}, e) ~ x", DATA).survival(NEW, times), expected)


def test_a_curve_in_calendar_time_is_read_at_a_date():
    results = fit("Surv(as.numeric(entry), as.numeric(exit), e) ~ x", DATA)
    expected = fit("Surv(first, last, e) ~ x", DATA).survival(NEW, [14_500])
    assert_allclose(results.survival(NEW, [pd.Timestamp(0) + 14_500 * DAY]), expected)


def test_a_period_is_refused_where_the_models_unit_is_unknown():
    with pytest.raises(mf.MEVSError, match=r"unit of .* is not known"):
        fit("Surv(as.numeric(stay)/7, e) ~ x", DATA).survival(NEW, [100 * DAY])
