import os
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

matplotlib.use("Agg")


def pytest_addoption(parser):
    parser.addoption("--whole-manual", action="store_true", help="run the manual's slow code too")


def pytest_configure(config):
    # Workers inherit these. Each has one core, and a test that needs more threads asks for them.
    if config.getoption("numprocesses", None):
        for library in ("OMP", "OPENBLAS", "MKL"):
            os.environ[f"{library}_NUM_THREADS"] = "1"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture
def saved_figures(monkeypatch):
    """The figures that have been saved, in turn."""
    figures, savefig = [], Figure.savefig

    def recorded(figure, *arguments, **options):
        figures.append(figure)
        return savefig(figure, *arguments, **options)

    monkeypatch.setattr(Figure, "savefig", recorded)
    return figures


@pytest.fixture(scope="session")
def public_data():
    """Where the public data sets are, if they are here."""
    return Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def shared(public_data):
    """The folder of public data beside the checkout."""
    if not public_data.is_dir():
        pytest.skip("needs the public data sets")
    return public_data.parent
