import json
import sys
from dataclasses import replace

import nbformat
import pytest

from rarelib.compendium.batch.runner import execute
from rarelib.compendium.batch.schedule import share_cores
from rarelib.compendium.batch.source import Source


def job_for(path, **parameters):
    return Source(path, path.parent).job(path.stem, parameters)


def test_the_kernel_is_this_interpreter_whatever_the_user_has_set_up(write_notebook, tmp_path, monkeypatch):
    spec = tmp_path / "jupyter" / "kernels" / "python3" / "kernel.json"
    spec.parent.mkdir(parents=True)
    spec.write_text(json.dumps({"argv": ["false"], "display_name": "Another", "language": "python"}))
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path / "jupyter"))
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "8")
    code = "print(sys.executable, os.getenv('RARELIB_WORKERS'), os.getenv('OPENBLAS_NUM_THREADS'))"
    path = write_notebook("a", "label = ''", "import os, sys", code, "print(label)")
    label = '"""\n{x} \\ <b>γ</b>"; raise SystemExit #'

    outcome = execute(replace(job_for(path, label=label), threads=3))

    assert outcome.error is None
    cells = nbformat.reads(outcome.files["notebooks/a.ipynb"].decode(), 4).cells
    assert cells[-2].outputs[0].text == f"{sys.executable} 3 1\n"
    assert cells[-1].outputs[0].text == label + "\n"


def test_a_notebook_that_exits_early_has_failed(write_notebook):
    outcome = execute(job_for(write_notebook("a", "x = 1", "raise SystemExit", "y = 2"), x=2))
    assert outcome.error == "cell 3 (`raise SystemExit`): the notebook exited before its end"


def test_a_kernel_that_cannot_start_says_why(write_notebook, tmp_path, monkeypatch):
    (tmp_path / "ipykernel.py").write_text("raise ImportError('a broken installation')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    assert "a broken installation" in execute(job_for(write_notebook("a", "x = 1"))).error


def test_a_machine_with_other_code_refuses_the_job(write_notebook):
    outcome = execute(replace(job_for(write_notebook("a", "x = 1")), library="another"))
    assert "not the same code" in outcome.error and not outcome.files


@pytest.mark.parametrize(
    "count, cores, limit, workers, slots, threads",
    [
        (3, 2, None, None, 2, [1, 1, 1]),
        (1, 8, None, None, 1, [8]),
        (3, 8, None, None, 3, [3, 3, 2]),
        (3, 8, 2, None, 2, [4, 4, 4]),
        (3, 4, None, 2, 2, [2, 2, 2]),
        (3, 2, None, 16, 1, [2, 2, 2]),
    ],
)
def test_cores_are_shared_without_oversubscription(
    write_notebook, count, cores, limit, workers, slots, threads
):
    job = job_for(write_notebook("a", "workers = None"), workers=workers)
    found, jobs = share_cores([job] * count, cores, limit)
    assert (found, [job.threads for job in jobs]) == (slots, threads)


def test_the_fingerprint_follows_code_parameters_inputs_and_local_modules(write_notebook, tmp_path):
    path = write_notebook("a", "x = 1\nfiles = ['data.csv']", "import mine")
    for name, text in {"data.csv": "1", "mine.py": "from deeper import y", "deeper.py": "y = 1"}.items():
        (tmp_path / name).write_text(text)
    seen = [job_for(path).fingerprint, job_for(path, x=2).fingerprint]
    (tmp_path / "unrelated.csv").write_text("1")
    assert job_for(path).fingerprint == seen[0]
    for name in ("a.py", "data.csv", "deeper.py"):
        (tmp_path / name).write_text((tmp_path / name).read_text() + "2")
        seen.append(job_for(path).fingerprint)
    assert len(set(seen)) == 5


def test_a_job_brings_the_files_above_its_folder_those_that_paths_name_and_those_on_the_pythonpath(
    write_notebook, tmp_path, monkeypatch
):
    (tmp_path / "project/src").mkdir(parents=True)
    files = {"above.py": "VALUE = 1", "up.txt": "2", "far.txt": "3", "project/src/model.py": ""}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    parameters = f"from pathlib import Path\nfiles = [Path('../up.txt'), Path({str(tmp_path / 'far.txt')!r})]"
    code = "import sys, model\nsys.path.insert(0, '..')\nfrom above import VALUE"
    check = "assert [VALUE, *(file.read_text() for file in files)] == [1, '2', '3']"
    monkeypatch.setenv("PYTHONPATH", "src")
    job = job_for(write_notebook("project/a", parameters, code, check))
    monkeypatch.delenv("PYTHONPATH")
    for name in files:
        (tmp_path / name).unlink()
    assert execute(replace(job, folder=None)).error is None


@pytest.mark.parametrize("is_remote", [False, True])
@pytest.mark.parametrize(
    "code",
    ["sys.path.append(chosen)", "if chosen == first: sys.path.append(first)\nelse: sys.path.append(second)"],
)
def test_the_notebook_decides_which_of_two_modules_it_imports(write_notebook, tmp_path, code, is_remote):
    first, second = (tmp_path / name / "model.py" for name in ("v1", "v2"))
    for module in (first, second):
        module.parent.mkdir()
        module.write_text(f"NAME = {module.parent.name!r}")
    parameters = f"chosen = first = {str(first.parent)!r}\nsecond = {str(second.parent)!r}"
    path = write_notebook("a", parameters, f"import sys\n{code}", "import model\nassert model.NAME == 'v2'")
    job = job_for(path, chosen=str(second.parent))
    if is_remote:
        second.write_text("NAME = 'what the worker happens to have'")
    assert execute(replace(job, folder=None) if is_remote else job).error is None


def test_out_keeps_its_closing_slash(write_notebook):
    path = write_notebook("a", "out = 'results/'", "open(out + 't.csv', 'w').close()")
    assert "t.csv" in execute(job_for(path)).files
