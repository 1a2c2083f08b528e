"""The notes and faults that the steps of `assemble` gather on their way.

A fault concerns one customer and does not stop the work, so that the rest of a fleet can still be
read. `assemble` copies the findings into the `Meters` at the end.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field

from toustorage.errors import option
from toustorage.readers.readings import Channel


@dataclass
class AssemblyFindings:
    """What has been assumed, and what has proved wrong, in the readings so far."""

    assumptions: list[str]
    faults: dict[Hashable, str] = field(default_factory=dict)  # each customer's first fault
    duplicates: int = 0  # readings that were repeated exactly

    def add_fault(self, channel: Channel, position: int, text: str) -> None:
        """Record a fault of `channel.customers[position]`. `text` follows the customer's name."""
        customer = (channel.customers or [])[position]
        self.faults.setdefault(customer, f"{channel.source}: customer {customer} {text}")

    def add_conflict(self, channel: Channel, position: int, stamp: str) -> None:
        """Record the fault that a customer has two different readings at one time."""
        text = (
            f"has two different readings at {stamp}. Remove the wrong one. If they are of "
            "different meters, name the column that tells them apart with columns= "
            "(--column 'NAME=customer'), or name them by their files with "
            f"{option('customer', '{file}')}. If a label tells them apart, give it a role "
            "(--column 'LABEL=export')."
        )
        self.add_fault(channel, position, text)
