import gc
import os

import matplotlib
import matplotlib.pyplot as plt
import pytest

matplotlib.use("Agg")
# For pytest's workers, which start later. They fill the cores, and idle threads would spin against each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_collection_finish():
    # What is loaded by now lives to the end, so the garbage collector need not go through it again and again.
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")
