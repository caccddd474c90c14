import pytest


def pytest_itemcollected(item):
    """A doubt fails a test of the solver, unless that test expects it or mutes it by name."""
    strict = pytest.mark.filterwarnings("error::otrecon.ResolutionWarning")
    item.add_marker(strict, append=False)  # first, so that the test's own filters prevail
