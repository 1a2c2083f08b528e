"""The peak shaver's part in a step of the attached batteries, by the same code as a replay's."""

import numpy as np

from toustorage.arrays import Floats, Ints
from toustorage.control import peaks
from toustorage.control.rules import Policy
from toustorage.grid.attached.plans import Plan, packed, unpacked
from toustorage.kernels import shaving
from toustorage.kernels.dispatch import Hardware
from toustorage.kernels.shaving import Charges, Memory, Moment, Tuning
from toustorage.sizing.course import Course

MEMORY = "tou_peaks"  # in `net.storage`: a battery's peaks so far and its forecast, as text


def to_plan(course: Course, policy: Policy) -> Plan:
    parts = (
        course.moments,
        peaks.charges(course.tariff, course.minutes),
        peaks.tuning(course.tariff, policy.shaving),
        peaks.first_memory(course.tariff, policy.days_kw),
    )
    arrays = {f"peaks_{name}": values for part in parts for name, values in part._asdict().items()}
    return arrays | {"cheap": course.cheap}


class Step:
    """Of the `own` batteries. One without a memory starts afresh."""

    def __init__(self, plan: Plan, own: Ints, texts: list[object], t: int) -> None:
        self._charges = Charges._make(plan[f"peaks_{name}"] for name in Charges._fields)
        self._moment = Moment._make(plan[f"peaks_{name}"][t] for name in Moment._fields)
        self._tuning = Tuning._make(plan[f"peaks_{name}"][..., own] for name in Tuning._fields)
        first = [plan[f"peaks_{name}"][..., own] for name in Memory._fields]
        self._memory = shaving.begin(np, Memory._make(unpacked(texts, first)), self._moment)
        self._cheap, self._steps_left = (
            plan["cheap"][t] * ~plan["plans"][own],
            plan["steps_left"][t],
        )

    def shave(
        self,
        before_kwh: Floats,
        wanted_kwh: Floats,
        net_kwh: Floats,
        hardware: Hardware,
        grid_kwh: Floats,
    ) -> Floats:
        memory, moment = self._memory, self._moment
        after_kwh = shaving.shave(
            np, before_kwh, wanted_kwh, net_kwh, memory.profile[moment.rows], memory, moment,
            self._charges, self._tuning, hardware, grid_kwh, self._cheap, self._steps_left,
        )  # fmt: skip
        return np.asarray(after_kwh)

    def observe(self, net_kwh: Floats, battery_kwh: Floats) -> list[str]:
        """The batteries' new memories."""
        row, hours = self._moment.rows[0], self._charges.hours
        usual_kw = self._memory.profile[row]
        memory, usual_kw = shaving.observe(
            np, self._memory, self._moment, hours, net_kwh, battery_kwh, usual_kw
        )
        memory.profile[row] = usual_kw
        return packed(memory)
