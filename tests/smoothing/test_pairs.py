"""The shortcuts on the kernel's pairs give what the score itself does."""

import numpy as np
from numpy.testing import assert_allclose

import mevs_formula as mf
from mevs_formula.smoothing import pairs, profile
from tests.support import quiet


def test_the_logistic_shortcut_and_batches_change_nothing(monkeypatch):
    data = mf.datasets.example2(600, 0)
    random = np.random.default_rng(0)
    data["sd"] = random.uniform(0.1, 0.3, 600)
    weights = random.uniform(0.5, 2, 600)

    def fitted():
        with quiet():
            return mf.mevs('y ~ me(w, sd=sd) * s1 + s(z, bs="kernel")', data, "binomial", weights=weights).fit(None)

    quick = fitted()
    monkeypatch.setattr(profile, "on_pairs", lambda score, c: pairs._AnyScore(c))
    monkeypatch.setattr(pairs, "CHUNK", 1000)
    plain = fitted()
    assert_allclose(quick.params, plain.params, atol=1e-9)
    assert_allclose(quick.cov_params(), plain.cov_params(), atol=1e-9)
