"""Send jobs to a Dask cluster. Notebook, input files and results all travel as messages, never by disk."""

import uuid
from collections.abc import Generator, Sequence
from dataclasses import replace

from rarelib.compendium.batch.job import Job, Outcome

CONNECT_SECONDS = 10


def run_on_cluster(jobs: Sequence[Job], address: str) -> Generator[tuple[Job, Outcome], None, None]:
    """Yield outcomes as they come. Dask reruns the jobs of a worker that dies on those that are left."""
    try:
        import distributed
    except ImportError:
        raise ValueError("--scheduler needs Dask: install rarelib with its 'cluster' extra") from None
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        if not client.nthreads():
            print(f"waiting for workers to join {address}", flush=True)
        futures = {}
        for place, job in enumerate(jobs):
            key = f"{job.name}-{uuid.uuid4().hex}"
            futures[client.submit(run_on_worker, replace(job, folder=None), key=key, priority=-place)] = job
        for future in distributed.as_completed(list(futures), loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:
                outcome = Outcome(error=f"lost on the cluster: {type(error).__name__}: {error}")
            future.release()
            yield futures.pop(future), outcome


def run_on_worker(job: Job) -> Outcome:
    """Run a job on one thread of a worker, and give it up if the command that sent it has gone."""
    from distributed import get_worker

    from rarelib.compendium.batch.runner import execute

    worker = get_worker()
    task = worker.state.tasks[worker.get_current_task()]
    return execute(job, cancelled=lambda: task.state == "cancelled")
