"""Readings that are held one row a visit."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mevs_formula as mf
from benchmarks import simulated_samples as simulated
from benchmarks.simulated_samples import LEFT_SIDES
from tests.support import assert_recovers, fit, may_drop_real_terms, quiet, summary_text

WIDE = simulated.subjects(0).assign(site=lambda d: d["id"] % 40, weight=lambda d: 1 + d["id"] % 3)
LONG = simulated.by_visit(WIDE)
AS_WIDE = "me(cbind(w1, w2, w3, w4), name='w')"
AS_LONG = "me(w, within=id)"


def assert_same(results, expected):
    assert_allclose(results.params, expected.params, rtol=1e-6)
    assert_allclose(results.bse, expected.bse, rtol=1e-6)
    assert_allclose(results.errors["var"], expected.errors["var"])


@pytest.mark.parametrize("family", LEFT_SIDES)
@pytest.mark.parametrize(
    "options", [{}, {"weights": "weight", "groups": "site"}, {"strata": "site"}, {"method": "calibration"}]
)
def test_a_subjects_own_response_gives_the_wide_fit(family, options):
    left = LEFT_SIDES[family]
    results = fit(f"{left} ~ {AS_LONG} + z", LONG, family, **options)
    assert_same(results, fit(f"{left} ~ {AS_WIDE} + z", WIDE, family, **options))
    assert results.nobs == len(WIDE) and "so each counts once" in summary_text(results)


@may_drop_real_terms
@pytest.mark.parametrize(
    "right", ["{} + I(w^2) + z", "{}*z + s(weight, k=3)", "s({}) + z", "I(exp({}/3)) + z + offset(weight/9)"]
)
def test_and_the_same_selection(right):
    long, wide = (mf.mevs("y ~ " + right.format(me), data).fit() for me, data in [(AS_LONG, LONG), (AS_WIDE, WIDE)])
    assert_same(long, wide)
    assert_allclose(long.path["bic"], wide.path["bic"])


@pytest.mark.parametrize("case", ["shuffled", "text", "blank readings", "answered once", "unanswered", "drifting"])
def test_other_layouts(case):
    long, wide = LONG, WIDE
    if case == "shuffled":
        long = LONG.sample(frac=1, random_state=0)
    if case == "text":
        long = LONG.assign(id="p" + LONG["id"].astype(str))
    if case == "blank readings":
        wide = WIDE.assign(w1=WIDE["w1"].mask(WIDE["id"] % 5 == 0))
        long = pd.wide_to_long(wide, "w", "id", "visit").reset_index()
    if case == "answered once":
        long = LONG.assign(y=LONG["y"].mask(LONG["id"].duplicated(keep="last")))
    if case == "unanswered":
        long, wide = (data.assign(y=data["y"].mask(data["id"] % 4 == 0)) for data in (LONG, WIDE))
    if case == "drifting":
        wide = WIDE.assign(w2=WIDE["w2"] + 1)
        long = simulated.by_visit(wide)
    results, expected = fit(f"y ~ {AS_LONG} + z", long), fit(f"y ~ {AS_WIDE} + z", wide)
    assert_same(results, expected)
    assert (results._record.about.dropped, results.nobs) == (expected._record.about.dropped, expected.nobs)


def test_a_function_of_the_readings_and_a_stated_size():
    long, wide = LONG.assign(w=np.exp(LONG["w"])), WIDE.assign(**np.exp(WIDE.filter(regex=r"w\d")))
    results = fit("y ~ me(log(w), within=id, sd=.7) + z", long)
    assert_same(results, fit("y ~ me(log(cbind(w1, w2, w3, w4)), sd=.7) + z", wide))
    assert_allclose(results.predict({"w": 1, "z": 0}), results.params["Intercept"])


def split(data):
    """Each subject's follow-up, in two rows if it has a second reading."""
    has_two = data["w2"].notna()
    middle = data["time"] / 2
    first = data[has_two].assign(start=0.0, stop=middle, event=0, w=data["w1"])
    last = data.assign(start=middle * has_two, stop=data["time"], w=data["w2"].fillna(data["w1"]))
    return pd.concat([first, last]).sort_values(["id", "start"])


def test_start_stop_rows_give_the_wide_fit():
    results = fit(f"Surv(start, stop, event) ~ {AS_LONG} + z", split(WIDE))
    assert_same(results, fit("Surv(time, event) ~ me(cbind(w1, w2)) + z", WIDE))


def test_a_reading_that_is_copied_counts_once():
    copied = split(WIDE).assign(w=lambda d: d["w1"])
    results = fit("Surv(start, stop, event) ~ me(w, within=id, sd=.7) + z", copied)
    assert_same(results, fit("Surv(time, event) ~ me(w1, sd=.7) + z", WIDE))
    with pytest.raises(mf.MEVSError, match="same reading of w in all its rows"):
        mf.mevs(f"Surv(start, stop, event) ~ {AS_LONG}", copied)


def test_a_reading_that_is_carried_forward_counts_once_but_a_rounded_one_may_tie():
    carried = LONG.loc[LONG.index.repeat(1 + LONG.index % 2)]
    assert_same(fit(f"y ~ {AS_LONG} + z", carried), fit(f"y ~ {AS_WIDE} + z", WIDE))
    rounded = WIDE.round({f"w{j}": 0 for j in range(1, 5)})
    assert_same(fit(f"y ~ {AS_LONG} + z", simulated.by_visit(rounded)), fit(f"y ~ {AS_WIDE} + z", rounded))


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_a_response_at_each_visit(family):
    data = simulated.panel(0, n=2500)
    results = fit(f"{LEFT_SIDES[family]} ~ {AS_LONG} + z", data, family)
    assert_recovers(results, {"me(w)": 0.5 if family == "poisson" else 1})
    assert results.nobs == len(data) and "2500 clusters" in summary_text(results)


def test_dropping_out_at_random_is_seldom_taken_for_a_choice():
    designs = [fit(f"y ~ {AS_WIDE} + z", simulated.subjects(seed))._record.errors[0].design for seed in range(30)]
    # Two tests at 1% give more than 3 of 30 once in 300 runs.
    assert sum("chosen on" in design for design in designs) <= 3


def test_a_third_reading_because_two_disagree_is_still_seen():
    data = simulated.subjects(0, n=2000)
    data["w3"] = data["w3"].where((data["w1"] - data["w2"]).abs() > 1)
    assert "chosen on the reading" in summary_text(fit("y ~ me(cbind(w1, w2, w3)) + z", data))


def test_those_who_last_longer_have_more_readings():
    results = fit(f"Surv(start, stop, event) ~ {AS_LONG} + z", simulated.follow_up(0, n=4000))
    assert_recovers(results, {"me(w)": 0.5})
    assert "Readings 3, 4, 5 were not taken at random either" in summary_text(results)


def test_all_that_follows_a_fit():
    data = simulated.panel(0)
    data["y"] = data["y"].mask(data.index % 7 == 0)
    before = data.copy()
    fitted = mf.mevs(f"y ~ {AS_LONG} + z + visit", data).fit()
    pd.testing.assert_frame_equal(data, before)
    results = pickle.loads(pickle.dumps(fitted)).refit()
    assert results.selected == ["me(w)", "z"] and "Replicates in" in summary_text(results)
    assert_allclose(results.bse, fitted.refit().bse)
    assert_allclose(results.bootstrap(150, seed=0).bse[:3], results.bse[:3], rtol=0.2)
    at_its_size = results.sensitivity("w", var=results.errors["var"]).params.iloc[0]
    assert_allclose(at_its_size, results.params)
    assert results.get_margeff().margeff[0] == pytest.approx(results.params["me(w)"])
    assert results.plot_error().axes and results.plot_effect().axes


def test_with_imputations_and_in_a_screen():
    frames = [LONG.assign(z=LONG["z"] + shift * LONG["weight"]) for shift in (0, 0.1)]
    each = [fit(f"y ~ {AS_LONG} + z", frame).params for frame in frames]
    assert_allclose(fit(f"y ~ {AS_LONG} + z", frames).params, np.mean(each, axis=0))
    data = simulated.panel(0, n=50)[["y", "w", "id"]]
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(len(data), 150))).add_prefix("n")
    with quiet():
        assert mf.mevs(f"y ~ {AS_LONG} + .", data.join(noise)).fit().selected == ["me(w)"]


@pytest.mark.parametrize(
    ("right", "options", "words"),
    [
        ("me(w, within='id')", {}, "without quotes"),
        ("me(w, within=idd)", {}, "Did you mean 'id'"),
        ("me(scale(w), within=id)", {}, "one number at a time"),
        ("me(w, within=id, reliability=.8)", {}, "twice"),
        ("me(w, within=id, sd=visit)", {}, "visit differs between the visits"),
        ("me(w, within=id) + me(x, within=site)", {}, "both id and site"),
        ("me(w, within=id) + w:z + me(name, within=id)", {}, "name is not"),
        ("me(w, within=id)", {"groups": "visit"}, "more than one of groups="),
        ("me(w, within=id)", {"subset": LONG["visit"] == 1}, "replicates in 0 subjects"),
    ],
)
def test_refusals(right, options, words):
    with pytest.raises(mf.MEVSError, match=words):
        mf.mevs(f"y ~ {right}", LONG.assign(name="a"), **options)
