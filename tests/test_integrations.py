"""Working with other libraries, threads and consoles."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.imputation import mice
from threadpoolctl import threadpool_info, threadpool_limits

import mevs_formula as mf
from mevs_formula import progress
from tests.support import fit, simulated

DATA = simulated(300)


def test_intervals_for_a_new_response_are_those_of_least_squares():
    results, ols = mf.mevs("y ~ x + z", DATA).fit(None, cov_type="nonrobust"), smf.ols("y ~ x + z", DATA).fit()
    widths = [np.diff(own.get_prediction(DATA[:3]).conf_int(obs=True, alpha=0.1)) for own in (results, ols)]
    assert_allclose(widths[0] / stats.norm.ppf(0.95), widths[1] / stats.t.ppf(0.95, ols.df_resid))


def test_intervals_for_a_new_response_cover_it_at_the_true_values():
    data = simulated(5000)
    low, high = fit("y ~ me(w, sd=.5) + z", data).get_prediction(data.assign(w=data["x"])).conf_int(obs=True).T
    assert data["y"].between(low, high).mean() == pytest.approx(0.95, abs=0.012)


def test_intervals_for_a_new_response_need_a_gaussian_one():
    with pytest.raises(mf.MEVSError, match="Gaussian"):
        fit("b ~ z", DATA, "binomial").get_prediction(DATA[:3]).conf_int(obs=True)


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x + trials"])
def test_a_polars_column_of_wide_integers(formula):
    polars = pytest.importorskip("polars", minversion="1.18")
    frame = polars.DataFrame({name: DATA[name].to_numpy() for name in ("y", "x", "trials")})
    assert_allclose(fit(formula, frame.cast({"trials": polars.Int128})).params, fit(formula, DATA).params)


def test_multiple_imputation_pools_as_it_does_for_least_squares():
    data, pooled = DATA[["y", "x", "z"]].assign(z=DATA["z"].mask(DATA["u"] < 0.2)), []
    for model, options in ((mf.MEVS, {"penalty": None, "cov_type": "nonrobust"}), (sm.OLS, {})):
        imputer = mice.MICEData(data)
        # Fixed imputations, so that both models are given the same ones.
        draws = iter([data.fillna({"z": value}) for value in (-0.5, 0.0, 0.5)])
        imputer.update_all = lambda _, own=imputer, draws=draws: setattr(own, "data", next(draws, own.data))
        pooled.append(mice.MICE("y ~ x + z", model, imputer, fit_kwds=options).fit(0, 3))
    assert_allclose([pooled[0].params, pooled[0].bse], [pooled[1].params, pooled[1].bse])


def test_a_slow_fit_needs_no_console(monkeypatch):
    expected = mf.mevs("y ~ me(w, sd=.5) + z", DATA).fit().params
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0.0)
    monkeypatch.setattr(sys, "stderr", None)
    assert mf.mevs("y ~ me(w, sd=.5) + z", DATA).fit().params.equals(expected)


def test_progress_bars_can_be_switched_off(monkeypatch, capsys):
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0.0)
    for setting, is_shown in (("0", True), ("1", False)):
        monkeypatch.setenv("TQDM_DISABLE", setting)
        fit("y ~ z", DATA)
        assert ("Fitting" in capsys.readouterr().err) == is_shown


def blas_threads():
    return {own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas"}


@pytest.fixture
def two_threads():
    limiter = threadpool_limits(2)
    # In threadpoolctl 3.8, other threads can change a limit only once its owner has left a context.
    with threadpool_limits(2):
        pass
    yield
    with limiter:
        pass


def test_overlapping_bootstraps_restore_the_threads_of_blas(monkeypatch, two_threads):
    """The first to start is the first to end, while the second is still running."""
    if (before := blas_threads()) <= {1}:
        pytest.skip("BLAS has only one thread here")
    first_began, second_began, first_ended = (threading.Event() for _ in range(3))
    turns = iter([(first_began, second_began), (second_began, first_ended)])

    def waiting_bar(*args):
        began, awaited = next(turns)
        began.set()
        assert awaited.wait(10)
        return progress.progress_bar(*args)

    monkeypatch.setattr("mevs_formula.refitting.bootstrap.progress_bar", waiting_bar)
    first, second = fit("y ~ z", DATA), fit("y ~ x", DATA)
    with ThreadPoolExecutor(2) as pool:
        early = pool.submit(first.bootstrap, 2)
        assert first_began.wait(10)
        late = pool.submit(second.bootstrap, 2)
        assert early.result().n_failed == 0
        meanwhile = blas_threads()
        first_ended.set()
        assert late.result().n_failed == 0
    assert meanwhile == {1}
    assert blas_threads() == before
