"""The engine "dask", which runs groups of customers as tasks on a `dask.distributed` cluster.

toustorage hands `run` one task for each group. The cluster is the one that the user names, or that
of the current Dask client, or else one that is started on this machine for the length of the run.
Dask is imported only then, because every command imports every plugin.
"""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
import threading
import time
import warnings
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack
from typing import TYPE_CHECKING, TypeVar

import cloudpickle

import toustorage as ts

if TYPE_CHECKING:
    from distributed import Client, Future

Result = TypeVar("Result")

# Enough to keep a large cluster busy, without handing the scheduler a whole fleet at once.
_QUEUED_PER_THREAD = 2
# A larger task carries readings, and goes straight to a worker instead of into the task graph.
_LARGEST_IN_GRAPH_BYTES = 100_000
# How often a task is sent in all, if its readings keep being lost with their worker.
_MOST_SENDINGS = 3
# How long to wait for a result before looking whether the cluster has any worker.
_PATIENCE_SECONDS = 2
_OUT_OF_MEMORY = (
    "Dask's workers died each time that they took a group of customers, most likely for lack of "
    "memory. Give them 1.5 GB for each thread (dask worker --nthreads 1 --memory-limit 1.5GB), or "
    "set chunk_size=32 (--chunk-size 32)."
)


def run(tasks: Sequence[Callable[[], Result]], scheduler: str | None) -> Iterator[Result]:
    """Run the tasks on a cluster, and yield their results as they finish.

    `scheduler` is the address of a Dask scheduler, if the user gave one.
    """
    from distributed import KilledWorker

    with ExitStack() as stack:
        client = _client(scheduler, stack)
        waiting = deque(tasks)
        running: dict[Future, Callable[[], Result]] = {}
        sendings: Counter[int] = Counter()  # by the task's id
        any_finished = threading.Event()
        has_warned = False
        stack.callback(lambda: client.cancel(list(running)))

        while waiting or running:
            thread_count = sum(client.nthreads().values())
            # A cluster that adapts starts its first worker only when it has a task.
            while waiting and len(running) < _QUEUED_PER_THREAD * max(thread_count, 1):
                task = waiting.popleft()
                sendings[id(task)] += 1
                future = _submit(client, task, has_workers=thread_count > 0)
                running[future] = task
                future.add_done_callback(lambda _: any_finished.set())

            has_timed_out = not any_finished.wait(_PATIENCE_SECONDS)
            if has_timed_out and not has_warned and not client.nthreads():
                has_warned = True
                address = client.scheduler.address
                text = f"Waiting for a worker. If none is coming, run `dask worker {address}`."
                warnings.warn(text, ts.DataWarning, stacklevel=1)
            any_finished.clear()

            for future in [future for future in running if future.status != "pending"]:
                task = running.pop(future)
                try:
                    yield future.result()
                except (CancelledError, KilledWorker, MemoryError) as error:
                    # Dask itself runs a task again if its worker is lost. But if the task's input
                    # was lost too, Dask cancels the task, which must then be sent again.
                    was_input_lost = isinstance(error, CancelledError)
                    if not was_input_lost or sendings[id(task)] == _MOST_SENDINGS:
                        raise ts.InputError(_OUT_OF_MEMORY) from None
                    waiting.append(task)


def _submit(client: Client, task: Callable[[], object], has_workers: bool) -> Future:
    pickled_task = cloudpickle.dumps(task)
    if has_workers and len(pickled_task) > _LARGEST_IN_GRAPH_BYTES:
        (on_worker,) = client.scatter([pickled_task], hash=False)
        return client.submit(_run_pickled, on_worker, pure=False)
    return client.submit(_run_pickled, pickled_task, pure=False)


def _run_pickled(pickled_task: bytes) -> object:
    return pickle.loads(pickled_task)()


def _client(scheduler: str | None, stack: ExitStack) -> Client:
    """A client for the cluster to use. Whatever is opened here is closed with `stack`."""
    from distributed import Client

    if scheduler is None:
        try:
            return Client.current()
        except ValueError:
            return _local_client(stack)
    try:
        return stack.enter_context(Client(scheduler, set_as_default=False))
    except (OSError, ValueError) as error:
        raise ts.InputError(
            f"No Dask scheduler answers at {scheduler} ({error}). Check the address, or start one "
            "with `dask scheduler`."
        ) from None


def _local_client(stack: ExitStack) -> Client:
    """Start a cluster on this machine, and wait until all its workers have joined."""
    from distributed import Client, LocalCluster

    cluster = LocalCluster(n_workers=0, host="127.0.0.1", protocol="tcp", dashboard_address=None)
    client = stack.enter_context(Client(stack.enter_context(cluster)))

    # Workers are started as commands. Dask's own way would run the user's script again in each.
    environments = worker_environments()
    command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
    command += ["--host", "127.0.0.1", "--nthreads", "1", "--no-dashboard", "--death-timeout", "60"]
    command += ["--memory-limit", str(1 / len(environments))]  # a share of the machine's memory
    shared_environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
        "DASK_LOGGING__DISTRIBUTED": "warning",
    }
    workers = [
        stack.enter_context(subprocess.Popen(command, env=shared_environment | environment))
        for environment in environments
    ]
    for worker in workers:
        stack.callback(worker.terminate)

    while len(client.nthreads()) < len(workers):
        if any(worker.poll() is not None for worker in workers):
            raise ts.InputError(
                "A Dask worker could not start; its own message stands above. Mend that, or use "
                'engine="local" (--engine local).'
            )
        time.sleep(0.05)
    return client


def worker_environments() -> list[dict[str, str]]:
    """The extra environment variables of each local worker.

    There is one worker for each GPU, which sees only that GPU, or else one worker for each core.
    """
    import jax
    from dask.system import CPU_COUNT

    gpu_count = sum(device.platform == "gpu" for device in jax.local_devices())
    if not gpu_count:
        return [{}] * CPU_COUNT
    # JAX numbers only the GPUs that this process may see.
    visible = os.environ.get("CUDA_VISIBLE_DEVICES", "").split(",")
    names = visible if visible[0] else [str(number) for number in range(gpu_count)]
    return [{"CUDA_VISIBLE_DEVICES": name.strip()} for name in names[:gpu_count]]


@ts.hookimpl
def toustorage_engines() -> dict[str, Callable[..., Iterator[object]]]:
    """Offer `run` as `engine="dask"`."""
    return {"dask": run}
