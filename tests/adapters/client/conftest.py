import pytest

from queuetune.adapters.client import Gate
from tests.processes import free_port


@pytest.fixture
def alone():
    with Gate("q", f"mqtt://127.0.0.1:{free_port()}", threshold=3) as gate:
        yield gate
