import pytest

from tests import shops


@pytest.fixture(autouse=True)
def compiled():
    with shops.compiled():
        yield
