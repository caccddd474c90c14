import pytest

import otrecon as ot
from tests.otrecon import balls
from tests.otrecon.samples import ROOT


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty working folder, from which child processes import this checkout."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    return tmp_path


@pytest.fixture(scope="session")
def recording():
    """On the small head of `balls`."""
    return balls.recording()


@pytest.fixture(scope="session")
def imager(recording):
    return ot.BrainImager(recording, balls.head(), **balls.OPTIONS)


@pytest.fixture(scope="session")
def left(imager, recording):
    """The image of one of its conditions."""
    return imager(recording, "left")
