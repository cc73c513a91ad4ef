import os

import matplotlib
import matplotlib.pyplot as plt
import pytest

matplotlib.use("Agg")
# For pytest's workers, which start later. They fill the cores, and idle threads would spin against each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")
