import subprocess
import sys
import tomllib

import pytest


def test_version(command, root):
    version = tomllib.loads((root / "pyproject.toml").read_text())["project"]["version"]
    assert command("--version").out == f"rarelib {version}\n"


@pytest.mark.parametrize("name", ["reproduce", "verify", "sweep", "estimate"])
def test_help_has_examples(command, name):
    for result in (command("--help"), command(name, "--help")):
        assert result.code == 0
        assert f"  rarelib {name} " in result.out.partition("examples:")[2]


@pytest.mark.parametrize(
    "arguments, cause",
    [
        ("reproduce 04_sln_cfd", "did you mean '04_sln_cdf'"),
        ("reproduce 99", "unknown notebook '99'"),
        ("reproduce nowhere/a.py", "no notebook at"),
        ("reproduce 04 -p sede 2", "did you mean 'seed'"),
        ("reproduce -p sede 2", "did you mean 'seed'"),
        ("reproduce 04 -p n 1", "at least 2"),
        ("reproduce 04 -p n -1e3", "at least 2"),
        ("reproduce 04 -p out elsewhere", "--out"),
        ("reproduce --profile slow", "invalid choice"),
        ("reproduce --jobs 0", "at least 1"),
        ("sweep missing.yaml", "no sweep file"),
        ("verify missing", "missing"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(command, tmp_path, arguments, cause):
    result = command(*arguments.split())
    assert result.code == 2
    assert cause in result.err and result.err.count("\n") == 1
    assert not list(tmp_path.iterdir())


def test_starting_up_loads_nothing_heavy():
    script = "import sys; from rarelib.compendium.cli import make_parser; make_parser(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "rarelib.compendium.cli" in loaded
    assert not {"pandas", "matplotlib", "papermill", "IPython", "distributed"} & set(loaded)
