"""Run one job through papermill, in a scratch folder, and hand back what it made.

The job's overrides go into a cell of their own. Each takes the type of the default that it replaces.
"""

import ast
import copy
import inspect
import logging
import os
import socket
import tempfile
import time
from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import nbformat
import papermill
from nbclient.exceptions import DeadKernelError
from papermill.parameterize import parameterize_notebook
from papermill.translators import PythonTranslator

from rarelib.compendium.batch.job import Job, Outcome, library_digest, versions
from rarelib.compendium.batch.kernel import LOG, imported_files, kernel_manager
from rarelib.compendium.batch.luggage import unpack
from rarelib.compendium.lab import syntax
from rarelib.compendium.lab.parameters import parameters_cell

KERNELSPEC = {"display_name": "Python 3 (ipykernel)", "language": "python", "name": "python3"}
START_TIMEOUT = 300  # seconds; a kernel starts slowly on a busy machine or a network disk
# The parts of an expression whose value papermill can write as it is.
_PLAIN = (ast.Constant, ast.List, ast.Dict, ast.UnaryOp, ast.unaryop, ast.Load)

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
    notebook = copy.deepcopy(job.notebook)
    notebook.metadata["kernelspec"] = KERNELSPEC
    notebook = papermill.iorw.load_notebook_node(nbformat.from_dict(notebook))
    reached: list[Any] = []  # the notebook as papermill fills it in, and then the cell that is running
    error = None

    def start_cell(cell: Any, cell_index: int) -> None:
        reached[1:] = [cell]
        if not is_injected(cell):
            on_cell()

    try:
        with kernel_manager(scratch, placed, cancelled) as manager:
            papermill.execute_notebook(
                inject(notebook, parameters) if parameters else notebook,
                None,
                progress_bar=False,
                start_timeout=START_TIMEOUT,
                kernel_manager_class=manager,
                resources={"metadata": {"path": placed.folder}},
                on_notebook_start=lambda notebook: reached.append(notebook),
                on_cell_start=start_cell,
            )
        if reached[0].metadata.papermill.get("exception"):
            error = "the notebook exited before its end"
    except papermill.PapermillExecutionError as failure:
        error = f"{failure.ename}: {failure.evalue}"
    except DeadKernelError:
        error = "the kernel died (killed, crashed or out of memory)"
    except Exception as failure:
        log = (scratch / LOG).read_text(errors="replace") if (scratch / LOG).exists() else ""
        error = " ".join([f"{type(failure).__name__}: {failure}", *log.strip().splitlines()[-1:]])
    if not reached:
        return {}, error
    if error and len(reached) > 1:
        error = f"{_describe(reached[1], reached[0])}: {error}"
    made = [] if error else sorted(path for path in out.rglob("*") if path.is_file())
    files = {path.relative_to(out).as_posix(): path.read_bytes() for path in made}
    return files | {f"notebooks/{job.name}.ipynb": _serialise(reached[0], job)}, error


def _describe(cell: Any, notebook: Any) -> str:
    """Name a cell by its place in the source file and its first line."""
    added = ("injected-parameters", papermill.execute.ERROR_MARKER_TAG)
    own = [c for c in notebook.cells if c is cell or not set(added) & set(c.metadata.get("tags", ()))]
    number = next(i for i, other in enumerate(own, 1) if other is cell)
    first_line = cell.source.strip().partition("\n")[0]
    return f"cell {number} (`{first_line[:70]}`)"


def _serialise(notebook: Any, job: Job) -> bytes:
    """The executed notebook, showing the parameters as they were given and not the scratch paths."""
    if job.parameters or "out" in job.defaults:
        next(filter(is_injected, notebook.cells)).source = overriding_code(job.notebook, job.parameters)
    notebook.metadata.papermill.update(parameters=job.parameters, input_path=None, output_path=None)
    # Otherwise saving this copy in Jupyter would write a second source file beside it.
    notebook.metadata.pop("jupytext", None)
    return (nbformat.writes(notebook) + "\n").encode()


def inject(notebook: Any, overrides: Mapping[str, Any]) -> Any:
    """Return a copy of the notebook with a cell that sets ``overrides``, after its parameters cell."""
    notebook = parameterize_notebook(notebook, dict(overrides))
    next(filter(is_injected, notebook.cells)).source = overriding_code(notebook, overrides)
    return notebook


def is_injected(cell: Any) -> bool:
    """Whether this cell was added to override parameters."""
    return "injected-parameters" in cell.metadata.get("tags", ())


def overriding_code(notebook: Any, overrides: Mapping[str, Any]) -> str:
    """The text of that cell. Only the kernel knows the type of a default that is computed."""
    written = dict(pair for statement in parameters_cell(notebook) for pair in syntax.assignments(statement))
    computed = [name for name in overrides if not all(isinstance(n, _PLAIN) for n in ast.walk(written[name]))]
    lines = ["# Parameters", inspect.getsource(_like)] if computed else ["# Parameters"]
    for name, value in overrides.items():
        text = PythonTranslator.translate(value)
        lines.append(f"{name} = _like({name}, {text})" if name in computed else f"{name} = {text}")
    return "\n".join(lines)


# Its source is copied into the notebook, which must run alone: so it uses nothing from this module.
def _like(default: "Any", value: "Any") -> "Any":
    """Give a value the type of the default that it replaces."""
    if hasattr(default, "__fspath__") and value is not None:
        return type(default)(str(value))
    if hasattr(default, "fromisoformat") and isinstance(value, str):
        return default.fromisoformat(value)
    if isinstance(default, bool) and isinstance(value, str):
        return {"yes": True, "on": True, "no": False, "off": False}.get(value.lower(), value)
    if isinstance(default, float) and isinstance(value, int):
        return float(value)
    if type(default).__name__ == "ndarray" and value is not None:
        import numpy

        return numpy.array(value, dtype=float if default.dtype == float else None, ndmin=default.ndim)
    if type(default) in (list, tuple, set) and isinstance(value, list):
        is_uniform = len(set(map(type, default))) == 1
        return type(default)(_like(next(iter(default)), item) if is_uniform else item for item in value)
    return value
