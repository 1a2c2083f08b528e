"""The engine that runs a fleet's tasks on this machine."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any

from toustorage.errors import InputError, option
from toustorage.kernels.batch import cores

_MOST_THREADS = 16  # each holds a group of customers in memory


def local(tasks: Sequence[Callable[[], Any]], scheduler: str | None) -> Iterator[Any]:
    if scheduler is not None:
        raise InputError(f"The local engine has no scheduler. Add {option('engine', 'dask')}.")
    pool = ThreadPoolExecutor(min(cores(), _MOST_THREADS))
    try:
        for future in as_completed([pool.submit(task) for task in tasks]):
            yield future.result()
    finally:
        pool.shutdown(cancel_futures=True)
