import pytest

from toustorage.simulation.fleet import DeviceFleet
from toustorage.simulation.wraparound import Wraparound


@pytest.fixture
def from_empty(monkeypatch):
    """Annual figures carry no stored energy to their start, so they are those of the flows."""
    monkeypatch.setattr(
        DeviceFleet, "wraparound", lambda fleet, *_: Wraparound.never(fleet.net_kwh.shape[1])
    )
