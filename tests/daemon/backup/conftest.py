import pytest

from tests.support.site import Site


@pytest.fixture
def old(tmp_path):
    return Site(tmp_path / "old").fill()


@pytest.fixture
def new(tmp_path):
    return Site(tmp_path / "new")
