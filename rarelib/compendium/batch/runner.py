"""Run one job through papermill, in a scratch folder, and hand back what it made."""

import json
import logging
import os
import socket
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import nbformat
import papermill
from nbclient.exceptions import DeadKernelError

from rarelib.compendium.batch.job import Job, Outcome, library_digest, versions
from rarelib.compendium.batch.kernel import LOG, imported_files, kernel_manager
from rarelib.compendium.batch.luggage import unpack
from rarelib.compendium.batch.overrides import GUARD, fate, inject, is_injected, overriding_code
from rarelib.compendium.batch.template import shared_template
from rarelib.compendium.lab import records

KERNELSPEC = {"display_name": "Python 3 (ipykernel)", "language": "python", "name": "python3"}
START_TIMEOUT = 300  # seconds; a kernel starts slowly on a busy machine or a network disk

# Failures are reported through the Outcome, so papermill need not print them too.
logging.getLogger("papermill").addHandler(logging.NullHandler())


def execute(
    job: Job, cancelled: Callable[[], bool] = lambda: False, on_cell: Callable[[], None] = lambda: None
) -> Outcome:
    """Run ``job``. Whatever goes wrong with the notebook or its kernel is reported, not raised."""
    if job.library != library_digest():
        return Outcome(error=f"rarelib on {socket.gethostname()} is not the same code as yours; reinstall it")
    started, clock = datetime.now(UTC), time.perf_counter()
    with tempfile.TemporaryDirectory(prefix="rarelib-", ignore_cleanup_errors=True) as scratch:
        files, error = _run(job, Path(scratch), cancelled, on_cell)
        imported = imported_files(Path(scratch), job.folder)
    provenance = {
        "started": started.isoformat(timespec="milliseconds"),
        "finished": datetime.now(UTC).isoformat(timespec="milliseconds"),
        "seconds": round(time.perf_counter() - clock, 2),
        "host": socket.gethostname(),
        "versions": versions(),
        "imported": imported,
    }
    return Outcome(files, error, provenance)


def _run(
    job: Job, scratch: Path, cancelled: Callable[[], bool], on_cell: Callable[[], None]
) -> tuple[dict[str, bytes], str | None]:
    out = scratch / "out"
    out.mkdir()
    placed = job if job.folder else unpack(job, scratch)
    parameters = dict(placed.parameters)
    if "out" in job.defaults:  # A notebook may count on a closing slash, as in out + "table.csv".
        parameters["out"] = str(out) + os.sep * str(job.defaults["out"]).endswith(("/", "\\"))
    watched = [name for name in job.parameters if job.own_file and fate(job.notebook, name)[0] == "kept"]
    notebook = inject(job.notebook, parameters, watched) if parameters else nbformat.from_dict(job.notebook)
    notebook.metadata["kernelspec"] = KERNELSPEC
    # The user's notebook may depend on what it imports first, and a cluster's workers keep no template.
    template = None if job.own_file or not job.folder else shared_template()
    executed: list[Any] = []  # once the kernel has started, the notebook as papermill fills it in
    started: list[Any] = []  # its cells, up to the one that is running
    error = None

    def start_cell(cell: Any, cell_index: int) -> None:
        started.append(cell)
        if not is_injected(cell):
            on_cell()

    try:
        with kernel_manager(scratch, placed, cancelled, template) as manager:
            papermill.execute_notebook(
                notebook,
                None,
                progress_bar=False,
                start_timeout=START_TIMEOUT,
                kernel_manager_class=manager,
                shutdown_kernel="graceful" if job.own_file else "immediate",  # Ours leave no file open.
                resources={"metadata": {"path": placed.folder}},
                on_notebook_start=lambda notebook: executed.append(notebook),
                on_cell_start=start_cell,
            )
        if executed[0].metadata.papermill.get("exception"):
            error = "the notebook exited before its end"
    except papermill.PapermillExecutionError as failure:
        error = f"{failure.ename}: {failure.evalue}"
        if not failure.traceback:  # IPython only prints its own complaints, such as an unknown magic.
            printed = "".join(output.get("text", "") for output in started[-1].outputs)
            error = printed.strip().rpartition("\n")[2] or error
    except DeadKernelError:
        error = "the kernel died (killed, crashed or out of memory)"
    except Exception as failure:
        log = (scratch / LOG).read_text(errors="replace") if (scratch / LOG).exists() else ""
        error = " ".join([f"{type(failure).__name__}: {failure}", *log.strip().splitlines()[-1:]])
    if not executed:
        return {}, error
    if error and started and started[-1].source != GUARD:
        number = 1 + sum(not is_injected(cell) for cell in started[:-1])  # its place in the source file
        first_line = started[-1].source.strip().partition("\n")[0]
        error = f"cell {number} (`{first_line[:70]}`): {error}"
    made = [] if error else sorted(path for path in out.rglob("*") if path.is_file())
    if job.only and not error:
        made = [path for path in made if path.stem in job.only]
        missing = set(job.only) - {path.stem for path in made}
        error = f"with these parameters, the notebook does not save {min(missing)}" if missing else None
        made = [] if error else made + _own_records(job, out)
    files = {path.relative_to(out).as_posix(): path.read_bytes() for path in made}
    return files | {f"notebooks/{job.title}.ipynb": _serialise(executed[0], job)}, error


def _own_records(job: Job, out: Path) -> list[Path]:
    """Write the record of a run that made only some results. It takes the name of the run, and has no claims."""
    paths = []
    for record in records.load(out):
        items = {id: item for id, item in record.items.items() if id in job.only}
        paths.append(replace(record, notebook=job.title, items=items, claims={}).save(out))
    return paths


def _serialise(notebook: Any, job: Job) -> bytes:
    """The executed notebook, showing the parameters as they were given and not the scratch paths."""
    notebook.cells = [cell for cell in notebook.cells if cell.source != GUARD]
    if job.parameters or "out" in job.defaults:
        next(filter(is_injected, notebook.cells)).source = overriding_code(job.notebook, job.parameters)
    shown = json.loads(json.dumps(job.parameters))  # The metadata's keys must all be text.
    notebook.metadata.papermill.update(parameters=shown, input_path=None, output_path=None)
    # Otherwise saving this copy in Jupyter would write a second source file beside it.
    notebook.metadata.pop("jupytext", None)
    return (nbformat.writes(notebook) + "\n").encode()
