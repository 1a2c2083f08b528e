"""`engine="dask"`: groups of customers as tasks on a `dask.distributed` cluster."""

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
from typing import Any

import cloudpickle

import toustorage as ts

# Enough to keep a large cluster busy, without handing the scheduler a whole fleet at once.
_QUEUED_PER_THREAD = 2
_LARGEST_IN_GRAPH_BYTES = 100_000
_SENDINGS = 3  # of a task whose readings are lost with their worker
_PATIENCE_SECONDS = 2
_OUT_OF_MEMORY = (
    "Dask's workers died each time that they took a group of customers, most likely for lack of "
    "memory. Give them 1.5 GB for each thread (dask worker --nthreads 1 --memory-limit 1.5GB), or "
    "set chunk_size=32 (--chunk-size 32)."
)


def run(tasks: Sequence[Callable[[], Any]], scheduler: str | None) -> Iterator[Any]:
    from distributed import KilledWorker

    with ExitStack() as stack:
        client = _client(scheduler, stack)
        waiting, sendings, running = deque(tasks), Counter[int](), dict[Any, Callable[[], Any]]()
        woken, said = threading.Event(), False
        stack.callback(lambda: client.cancel(list(running)))
        while waiting or running:
            threads = sum(client.nthreads().values())
            # A cluster that adapts starts its first worker only when it has a task.
            while waiting and len(running) < _QUEUED_PER_THREAD * max(threads, 1):
                task = waiting.popleft()
                sendings[id(task)] += 1
                running[future := _submit(client, task, bool(threads))] = task
                future.add_done_callback(lambda _: woken.set())
            if not woken.wait(_PATIENCE_SECONDS) and not (said or client.nthreads()):
                address, said = client.scheduler.address, True
                text = f"Waiting for a worker. If none is coming, run `dask worker {address}`."
                warnings.warn(text, ts.DataWarning, stacklevel=1)
            woken.clear()
            for future in [one for one in running if one.status != "pending"]:
                task = running.pop(future)
                try:
                    # Dask runs a task again if its worker is lost, unless its input was lost too.
                    yield future.result()
                except (CancelledError, KilledWorker, MemoryError) as error:
                    if not isinstance(error, CancelledError) or sendings[id(task)] == _SENDINGS:
                        raise ts.InputError(_OUT_OF_MEMORY) from None
                    waiting.append(task)


def _submit(client: Any, task: Callable[[], Any], has_workers: bool) -> Any:
    """A task that carries readings goes straight to a worker, if there is one yet."""
    packed: Any = cloudpickle.dumps(task)
    if has_workers and len(packed) > _LARGEST_IN_GRAPH_BYTES:
        (packed,) = client.scatter([packed], hash=False)
    return client.submit(_unpacked, packed, pure=False)


def _unpacked(packed: bytes) -> Any:
    return pickle.loads(packed)()


def _client(scheduler: str | None, stack: ExitStack) -> Any:
    """The scheduler named, or the current client, or a cluster on this machine for this run."""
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


def _local_client(stack: ExitStack) -> Any:
    """Workers are started as commands. Dask's own way would run the user's script again in each."""
    from distributed import Client, LocalCluster

    cluster = LocalCluster(n_workers=0, host="127.0.0.1", protocol="tcp", dashboard_address=None)
    client = stack.enter_context(Client(stack.enter_context(cluster)))
    environments = worker_environments()
    command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
    command += ["--host", "127.0.0.1", "--nthreads", "1", "--no-dashboard", "--death-timeout", "60"]
    command += ["--memory-limit", str(1 / len(environments))]  # a share of the machine's
    shared = {
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
        "DASK_LOGGING__DISTRIBUTED": "warning",
    }
    workers = [
        stack.enter_context(subprocess.Popen(command, env=os.environ | shared | environment))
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
    """One worker for each GPU, which sees only that one; or else one for each core."""
    import jax
    from dask.system import CPU_COUNT

    gpus = [device for device in jax.local_devices() if device.platform == "gpu"]
    if not gpus:
        return [{}] * CPU_COUNT
    # JAX numbers only the GPUs that this process may see.
    visible = os.environ.get("CUDA_VISIBLE_DEVICES", "").split(",")
    names = visible if visible[0] else [str(number) for number in range(len(gpus))]
    return [{"CUDA_VISIBLE_DEVICES": name.strip()} for name in names[: len(gpus)]]


@ts.hookimpl
def toustorage_engines() -> dict[str, Any]:
    return {"dask": run}
