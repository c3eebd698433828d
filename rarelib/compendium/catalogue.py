"""Find notebooks by name, number or path, and read them."""

import contextlib
import difflib
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

SUFFIXES = (".py", ".ipynb", ".md", ".Rmd", ".myst")


def notebook_folder() -> Path:
    """The compendium's notebooks: inside an installed package, or beside it in a checkout."""
    here = Path(__file__).resolve().parent
    return here / "notebooks" if (here / "notebooks").is_dir() else here.parents[1] / "notebooks"


def all_notebooks() -> list[Path]:
    """The source file of every notebook of the compendium, in reading order."""
    return sorted(notebook_folder().glob("[0-9][0-9]_*.py"))


def is_our_name(name: str) -> bool:
    """Whether a notebook of the compendium has this file name, less its suffix."""
    return any(source.stem == name for source in all_notebooks())


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The end of a message about an unknown ``word``: its nearest match, or else every choice."""
    choices = list(choices)
    nearest = difflib.get_close_matches(word.lower(), choices, n=1)
    if nearest:
        return f"did you mean {nearest[0]!r}?"
    return f"the choices are {', '.join(choices)}" if choices else "there are none to choose from"


def find_notebook(name: str, folder: Path = Path(), ids: Iterable[str] = ()) -> Path:
    """The file of the notebook called ``name``.

    ``4``, ``04``, ``sln_cdf`` and ``04_sln_cdf`` name the same notebook of the compendium. A path, relative
    to ``folder``, names any notebook. An unknown name may have been meant for one of ``ids``.

    >>> find_notebook("4").name
    '04_sln_cdf.py'
    """
    path = folder / Path(name).expanduser()
    if path.suffix in SUFFIXES:
        for file in (path, script_of(path)):
            if file.is_file():
                return file.resolve()
        if len(Path(name).parts) > 1:
            raise ValueError(f"there is no notebook at {path}")
        name = path.stem
    known = all_notebooks()
    for source in known:
        number, _, title = source.stem.partition("_")
        if name in (source.stem, title) or name.zfill(2) == number and name:
            return source
    if path.is_file():
        raise ValueError(f"{path} is not a notebook that rarelib runs; those end in {', '.join(SUFFIXES)}")
    stems = [source.stem for source in known]
    meant = difflib.get_close_matches(name.lower(), ids)
    raise ValueError(f"unknown notebook {name!r}; {suggestion(name, stems + meant)}")


def read_notebook(path: Path) -> Any:
    """The notebook in an ``.ipynb`` file or in one of Jupytext's text formats, as an nbformat node."""
    import jupytext

    try:
        text = path.read_text(encoding="utf-8-sig")
        # Only a Jupytext header can ask for another format; a plain script stays one cell.
        script = "py" if "jupytext" in text and "# %%" not in text else "py:percent"
        return jupytext.reads(text, fmt=script if path.suffix == ".py" else path.suffix[1:])
    except Exception as error:  # Jupytext passes on the errors of its JSON, YAML and schema readers.
        raise ValueError(f"cannot read {path} as a notebook: {error}") from None


def outline(notebook: Any) -> list[tuple[str, str, list[str]]]:
    """The kind, text and tags of each cell: all that the two files of a pair share."""
    return [(cell.cell_type, cell.source.strip(), cell.metadata.get("tags", [])) for cell in notebook.cells]


def saving_cell(cells: Sequence[Any], id: str) -> int:
    """The position of the last cell that saves a result, or else of the last that names it; -1 if there is none."""
    code = [(position, cell.source) for position, cell in enumerate(cells) if cell.cell_type == "code"]
    for pattern in (rf"save_\w+\(\s*[\"']{re.escape(id)}[\"']", rf"[\"'/]{re.escape(id)}(\.\w+)?[\"']"):
        if found := [position for position, source in code if re.search(pattern, source)]:
            return found[-1]
    return -1


def script_of(path: Path) -> Path:
    """The ``.py`` file that Jupytext pairs with ``path``, or ``path`` itself if there is none."""
    script = path.with_suffix(".py")
    return script if path.suffix == ".ipynb" and _is_paired(script) else path


def latest_edit(path: Path) -> Path | None:
    """If ``path`` is one of a pair whose cells differ, the file that was saved last; else None."""
    script, notebook = path.with_suffix(".py"), path.with_suffix(".ipynb")
    if path not in (script, notebook) or not (_is_paired(script) and notebook.is_file()):
        return None
    with contextlib.suppress(ValueError):
        if _written_cells(script) == _written_cells(notebook):
            return None
    return max(notebook, script, key=lambda file: file.stat().st_mtime_ns)


def _written_cells(path: Path) -> list[tuple[str, str, list[str]]]:
    """The outline without its empty cells, which Jupyter adds unasked and which are no edit."""
    return [(kind, text, tags) for kind, text, tags in outline(read_notebook(path)) if text]


def _is_paired(script: Path) -> bool:
    return script.is_file() and b"jupytext" in script.read_bytes()
