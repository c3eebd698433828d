"""Send jobs to a Dask cluster. Notebook, input files and results all travel as messages, never by disk."""

import contextlib
import logging
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from rarelib.compendium.batch.job import Job, Outcome, Outcomes
from rarelib.core.run import WAKE_SECONDS

CONNECT_SECONDS = 10  # long enough for a busy scheduler, and short enough to wait for after a wrong address


def run_on_cluster(jobs: Sequence[Job], address: str, on_wake: Callable[[], None]) -> Outcomes:
    """Yield outcomes as they come, for as long as the scheduler is there, and call ``on_wake`` while waiting.

    Dask reruns the jobs of a worker that dies on those that are left.
    """
    with _connect(address) as client:
        if not client.nthreads():
            print(f"waiting for workers to join {address}", flush=True)
        futures = {}
        for place, job in enumerate(jobs):
            key = f"{job.name}-{uuid.uuid4().hex}"
            futures[client.submit(run_on_worker, replace(job, folder=None), key=key, priority=-place)] = job
        while futures and client.status == "running":
            time.sleep(WAKE_SECONDS)
            on_wake()
            for future in [future for future in futures if future.done()]:
                try:
                    outcome = future.result()
                except Exception as error:
                    is_lost = getattr(error, "reason", None) == "scheduler-connection-lost"
                    if is_lost or not _is_connected(client):
                        return
                    outcome = Outcome(error=f"lost on the cluster: {type(error).__name__}: {error}")
                future.release()
                yield futures.pop(future), outcome


@contextlib.contextmanager
def _connect(address: str) -> Iterator[Any]:
    """Open a client, and leave the block quietly if the scheduler goes."""
    try:
        import distributed
    except ImportError:
        raise ValueError("--scheduler needs Dask: install rarelib with its 'cluster' extra") from None
    with contextlib.ExitStack() as afterwards:
        logging.disable(logging.CRITICAL)  # Dask logs a traceback for each broken connection.
        afterwards.callback(logging.disable, logging.NOTSET)
        try:
            client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ValueError(f"cannot reach a Dask scheduler at {address}: {error}") from None
        try:
            yield client
        except Exception:  # Dask raises errors of many kinds once the connection has gone.
            if _is_connected(client):
                raise
        finally:
            with contextlib.suppress(OSError):
                client.close()


def _is_connected(client: Any) -> bool:
    """Whether the scheduler still answers."""
    try:
        return client.status == "running" and client.nthreads() is not None
    except Exception:
        return False


def run_on_worker(job: Job) -> Outcome:
    """Run a job on one thread of a worker, and give it up if the command that sent it has gone."""
    from distributed import get_worker

    from rarelib.compendium.batch.runner import execute

    worker = get_worker()
    task = worker.state.tasks[worker.get_current_task()]
    return execute(job, cancelled=lambda: task.state == "cancelled")
