"""Results saved by release 0.1.0 stay the analyses they were, and its numbers can still be had."""

import json
import pickle

import pytest
from numpy.testing import assert_allclose

import mevs_formula as mf
from tests.fixtures.release_0_1.analyses import ANALYSES, HERE, numbers, simulated
from tests.support import quiet

EXPECTED = json.loads((HERE / "numbers.json").read_text())


def assert_as_released(results, name):
    assert results.method == EXPECTED[name]["method"]
    for member, values in numbers(results).items():
        assert_allclose(values, EXPECTED[name][member], rtol=1e-5, atol=1e-6, err_msg=member)


@pytest.mark.parametrize("name", ANALYSES)
def test_a_saved_result_goes_on_as_it_began(name):
    with quiet():
        saved_again = pickle.loads(pickle.dumps(mf.MEVSResults.load(HERE / f"{name}.pickle")))
        assert_as_released(saved_again, name)
        assert "Selected coefficients" in str(saved_again.summary())


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("wald_loss", {}),
        ("correlated_replicates", {"error_corr": {("w", "v"): 0}}),
        ("unequal_replicates", {}),
        ("poisson", {"method": "conditional"}),
        *((name, {"method": "efficient"}) for name in ("poisson_square", "spline_basis")),
    ],
)
def test_the_old_defaults_can_be_asked_for(name, options):
    formula, model_options, _ = ANALYSES[name]
    formula = formula.replace("better)", "better), kind='classical'")
    with quiet():
        assert_as_released(mf.mevs(formula, simulated(), **model_options, **options).fit(loss="wald"), name)
