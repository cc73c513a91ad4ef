import os

import matplotlib
import matplotlib.pyplot as plt
import pytest
import scipy.linalg  # noqa: F401
from threadpoolctl import threadpool_limits

matplotlib.use("Agg")
if "PYTEST_XDIST_WORKER" in os.environ:
    # The workers fill the cores, and idle threads of NumPy's and SciPy's would spin against each other.
    threadpool_limits(1)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")
