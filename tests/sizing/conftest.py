import pytest

from toustorage.simulation.fleet import Fleet


@pytest.fixture
def from_empty(monkeypatch):
    """Annual figures carry no stored energy to their start, so they are those of the flows."""
    carry = Fleet.carry
    monkeypatch.setattr(Fleet, "carry", lambda *given: carry(*given).never())
