import pytest


@pytest.fixture
def without_plots(monkeypatch):
    """Drawing them is most of the time that `advise` takes on a small file."""
    monkeypatch.setattr("queuetune.service.offline.report._plot", lambda *_: "")
