import pytest

from toustorage.simulation.carry import Carry
from toustorage.simulation.fleet import Fleet


@pytest.fixture
def from_empty(monkeypatch):
    """Annual figures carry no stored energy to their start, so they are those of the flows."""
    monkeypatch.setattr(Fleet, "carry", lambda fleet, *_: Carry.never(fleet.net_kwh.shape[1]))
