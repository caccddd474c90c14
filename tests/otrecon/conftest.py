import pytest

from tests.otrecon.samples import ROOT


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty working folder, from which child processes import this checkout."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    return tmp_path
