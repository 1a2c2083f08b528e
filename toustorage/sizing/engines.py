"""Running a task for each group of a fleet, and the engine that does so on this machine."""

from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from toustorage import registry
from toustorage.errors import InputError, number, option
from toustorage.inputs.meters import Meters
from toustorage.kernels.platforms import cores, devices, on_cpu
from toustorage.readers.fleets import GROUP, Fleet, Group, Progress, groups

_MOST_THREADS = 16  # each holds a group of customers in memory
_GROUP_ON_ACCELERATOR = 4096
Result = TypeVar("Result")


@dataclass(frozen=True)
class Execution:
    """As in `size`."""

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
        is_cpu = self.device == "cpu" or (self.device is None and on_cpu())
        # A chunk never spans two groups.
        return groups(
            fleet, max(GROUP if is_cpu else _GROUP_ON_ACCELERATOR, int(self.chunk_size or 0))
        )

    def each(
        self, tasks: Sequence[Callable[[], Result]], done: Collection[int] = ()
    ) -> Iterator[tuple[int, Result]]:
        """The position and the result of each task that is not `done`, as they come."""
        left = [partial(_numbered, i, task) for i, task in enumerate(tasks) if i not in done]
        report, before = self.progress or (lambda *_: None), len(done)
        report(before, len(tasks))
        results = registry.named("engine", self.engine)(left, self.scheduler)
        for count, result in enumerate(results, before + 1):
            yield result
            report(count, len(tasks))

    def over(self, fleet: Fleet, work: Callable[[Meters], Result]) -> list[Result]:
        """`work` on each group, in the fleet's order."""
        return self.in_order([partial(_on, group, work) for group in self.groups(fleet)])

    def in_order(self, tasks: Sequence[Callable[[], Result]]) -> list[Result]:
        found = dict(self.each(tasks))
        return [found[i] for i in range(len(found))]


def _numbered(position: int, task: Callable[[], Result]) -> tuple[int, Result]:
    return position, task()


def _on(group: Group, work: Callable[[Meters], Result]) -> Result:
    return work(group.read())


def local(tasks: Sequence[Callable[[], Any]], scheduler: str | None) -> Iterator[Any]:
    if scheduler is not None:
        raise InputError(f"The local engine has no scheduler. Add {option('engine', 'dask')}.")
    pool = ThreadPoolExecutor(min(cores(), _MOST_THREADS))
    try:
        for future in as_completed([pool.submit(task) for task in tasks]):
            yield future.result()
    finally:
        pool.shutdown(cancel_futures=True)
