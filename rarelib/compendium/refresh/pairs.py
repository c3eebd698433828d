"""The committed form of a notebook: its ``.py`` source with one run's outputs, and nothing else."""

import json
import re
from collections import Counter
from pathlib import Path
from typing import Any

import nbformat

from rarelib.compendium.batch.job import digest
from rarelib.compendium.batch.overrides import is_injected
from rarelib.compendium.batch.runner import KERNELSPEC
from rarelib.compendium.catalogue import outline, read_notebook
from rarelib.compendium.report.markup import join_streams

TIMED = "nbval-ignore-output"
METADATA = {
    "jupytext": {"formats": "ipynb,py:percent"},
    "kernelspec": KERNELSPEC,
    "language_info": {"name": "python", "pygments_lexer": "ipython3"},
}


def code_cells(notebook: Any) -> list[Any]:
    """The code cells of a notebook, without the one that papermill injects."""
    return [cell for cell in notebook.cells if cell.cell_type == "code" and not is_injected(cell)]


def is_timed(cell: Any) -> bool:
    """Whether a cell shows timings, and so differs from run to run."""
    return TIMED in cell.metadata.get("tags", ())


def problems(source: Path) -> list[str]:
    """What is wrong with the ``.ipynb`` paired with ``source``; nothing if it is in step and fully executed.

    Jupytext's own checks exit 0 on a pair that has drifted, and nbval skips cells that were never run.
    """
    paired = source.with_suffix(".ipynb")
    if not paired.is_file():
        return [f"{paired.name} is missing"]
    notebook = nbformat.read(paired, as_version=4)
    found = []
    if outline(notebook) != outline(read_notebook(source)):
        found.append(f"{paired.name} has drifted from {source.name}")
    cells = [cell for cell in code_cells(notebook) if cell.source.strip()]
    if [cell.execution_count for cell in cells] != list(range(1, len(cells) + 1)):
        found.append(f"{paired.name} was not executed from top to bottom")
    outputs = [output for cell in cells for output in cell.outputs]
    if any(output.output_type == "error" or output.get("name") == "stderr" for output in outputs):
        found.append(f"{paired.name} shows an error or a warning")
    return found


def committed_form(source: Path, executed: Any, previous: Any = None) -> Any:
    """The cells of ``source`` with the outputs of ``executed``.

    Cells keep Jupytext's counts of blank lines: without them JupyterLab finds that the two files differ, and
    will not open an ``.ipynb`` that is the newer. Cell ids come from the cells' text. A timed cell keeps the
    outputs that it has in ``previous`` if no code and no other output has changed.
    """
    notebook = read_notebook(source)
    notebook.metadata, notebook.nbformat_minor = nbformat.from_dict(METADATA), 5
    if [cell.source for cell in code_cells(notebook)] != [cell.source for cell in code_cells(executed)]:
        raise ValueError(f"the code of {source.name} has changed since it was run")
    seen: Counter[str] = Counter()
    for cell in notebook.cells:
        seen[cell.source] += 1
        cell.id = digest(f"{seen[cell.source]} {cell.source}".encode())[:8]
    count = 0
    for cell, ran in zip(code_cells(notebook), code_cells(executed), strict=True):
        cell.outputs = join_streams(ran.outputs)
        count += bool(cell.source.strip())
        cell.execution_count = count if cell.source.strip() else None
        for output in cell.outputs:
            if "execution_count" in output:
                output.execution_count = count
    if previous is not None and _untimed(previous) == _untimed(notebook):
        for cell, old in zip(code_cells(notebook), code_cells(previous), strict=True):
            if is_timed(cell) and _without_numbers(cell.outputs) == _without_numbers(old.outputs):
                cell.outputs = old.outputs
    return notebook


def _untimed(notebook: Any) -> list[Any]:
    return [(cell.source, None if is_timed(cell) else cell.outputs) for cell in code_cells(notebook)]


def _without_numbers(outputs: list[Any]) -> list[str]:
    """The words in some outputs, leaving out numbers, padding and pictures."""
    texts = [output.get("text") or output.get("data", {}).get("text/plain", "") for output in outputs]
    return [output.output_type for output in outputs] + re.findall(r"[^\W\d]{2,}", json.dumps(texts))
