"""Results saved by release 0.2.0 stay the analyses they were, though a new fit of the same data is corrected."""

import json
import pickle

import pytest
from numpy.testing import assert_allclose

import mevs_formula as mf
from tests.fixtures.release_0_2.analyses import ANALYSES, HERE, numbers
from tests.support import quiet

EXPECTED = json.loads((HERE / "numbers.json").read_text())


@pytest.mark.parametrize("name", ANALYSES)
def test_a_saved_result_goes_on_as_it_began(name):
    with quiet():
        saved_again = pickle.loads(pickle.dumps(mf.MEVSResults.load(HERE / f"{name}.pickle")))
        assert saved_again.method == EXPECTED[name]["method"]
        for member, values in numbers(saved_again).items():
            assert_allclose(values, EXPECTED[name][member], rtol=1e-5, atol=1e-6, err_msg=member)
        assert "coefficients" in str(saved_again.summary())
