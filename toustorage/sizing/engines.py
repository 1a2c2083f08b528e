"""Running one task for each group of a fleet, and the engine that does so on this machine.

An *engine* is a plugin's function that calls tasks and yields their results in any order.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from toustorage import registry
from toustorage.errors import InputError, number, option
from toustorage.inputs.meters import Meters
from toustorage.kernels.platforms import cores, devices, on_cpu
from toustorage.readers.fleets import GROUP, Fleet, Group, Progress, groups

_MOST_THREADS = 16  # each holds a group of customers in memory
_GROUP_ON_ACCELERATOR = 4096  # customers; an accelerator needs wide chunks to be busy
Result = TypeVar("Result")


@dataclass(frozen=True)
class Execution:
    """Where and how the work is done: the keywords of `size` that have these names."""

    engine: str = "local"
    scheduler: str | None = None
    device: str | None = None
    chunk_size: int | None = None
    progress: Progress | None = None

    def __post_init__(self) -> None:
        registry.named("engine", self.engine)
        if self.chunk_size is not None:
            number("chunk_size", self.chunk_size, 1)
        if self.engine == "local":  # otherwise the devices are those of other machines
            devices(self.device)

    def groups(self, fleet: Fleet) -> list[Group]:
        """The fleet in groups. A chunk never spans two groups, so they are at least as large."""
        is_cpu = self.device == "cpu" or (self.device is None and on_cpu())
        usual_size = GROUP if is_cpu else _GROUP_ON_ACCELERATOR
        return groups(fleet, max(usual_size, int(self.chunk_size or 0)))

    def each(
        self, tasks: Sequence[Callable[[], Result]], done: Collection[int] = ()
    ) -> Iterator[tuple[int, Result]]:
        """The position and the result of each task that is not `done` yet, as they come."""
        remaining = [
            partial(_with_position, position, task)
            for position, task in enumerate(tasks)
            if position not in done
        ]
        report_progress, done_before = self.progress or (lambda *_: None), len(done)
        report_progress(done_before, len(tasks))
        results = registry.named("engine", self.engine)(remaining, self.scheduler)
        for done_count, result in enumerate(results, done_before + 1):
            yield result
            report_progress(done_count, len(tasks))

    def in_order(self, tasks: Sequence[Callable[[], Result]]) -> list[Result]:
        """The tasks' results, in the order of the tasks."""
        by_position = dict(self.each(tasks))
        return [by_position[position] for position in range(len(tasks))]

    def over(self, fleet: Fleet, work: Callable[[Meters], Result]) -> list[Result]:
        """The results of `work` on each group's readings, in the fleet's order."""
        return self.in_order([partial(_on_group, group, work) for group in self.groups(fleet)])


def local(tasks: Sequence[Callable[[], Result]], scheduler: str | None) -> Iterator[Result]:
    """The engine "local": a thread for each core."""
    if scheduler is not None:
        raise InputError(f"The local engine has no scheduler. Add {option('engine', 'dask')}.")
    pool = ThreadPoolExecutor(min(cores(), _MOST_THREADS))
    try:
        for future in as_completed([pool.submit(task) for task in tasks]):
            yield future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def _with_position(position: int, task: Callable[[], Result]) -> tuple[int, Result]:
    return position, task()


def _on_group(group: Group, work: Callable[[Meters], Result]) -> Result:
    return work(group.read())
