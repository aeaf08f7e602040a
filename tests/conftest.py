import itertools

import matplotlib
import pytest

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="run every sixth test of each file")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--quick"):
        files = itertools.groupby(list(items), key=lambda item: item.path)
        items[:] = [item for _, tests in files for item in list(tests)[::6]]
