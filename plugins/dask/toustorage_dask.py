"""`size(engine="dask")`: groups of customers as tasks on a `dask.distributed` cluster."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from itertools import islice
from typing import Any

import toustorage as ts

# Enough to keep a large cluster busy, without handing the scheduler a whole fleet at once.
_QUEUED_PER_THREAD = 4


def run(tasks: Sequence[Callable[[], Any]], scheduler: str | None) -> Iterator[Any]:
    from distributed import as_completed

    with ExitStack() as stack:
        client = _client(scheduler, stack)
        waiting, running = iter(tasks), as_completed(loop=client.loop)
        stack.callback(lambda: client.cancel(list(running.futures)))
        while True:
            room = _QUEUED_PER_THREAD * max(sum(client.nthreads().values()), 1) - running.count()
            running.update(
                [client.submit(task, pure=False) for task in islice(waiting, max(room, 0))]
            )
            if running.is_empty():
                return
            # Dask runs a task again if its worker is lost, before or after it has finished.
            yield next(running).result()


def _client(scheduler: str | None, stack: ExitStack) -> Any:
    """The scheduler named, or the current client, or a cluster on this machine for this run."""
    from distributed import Client

    if scheduler is None:
        try:
            return Client.current()
        except ValueError:
            return stack.enter_context(Client(threads_per_worker=1, dashboard_address=None))
    try:
        return stack.enter_context(Client(scheduler, set_as_default=False))
    except (OSError, ValueError) as error:
        raise ts.InputError(
            f"No Dask scheduler answers at {scheduler} ({error}). Check the address, or start one "
            "with `dask scheduler`."
        ) from None


@ts.hookimpl
def toustorage_engines() -> dict[str, Any]:
    return {"dask": run}
