import math
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from rarelib.compendium.catalogue import find_notebook
from rarelib.compendium.lab.parameters import check, coerce, defaults


@pytest.mark.parametrize(
    "value, default, expected",
    [
        ("1e6", 10, 1_000_000),
        (1e6, 10, 1_000_000),
        ("1_000_000", 10, 1_000_000),
        ("2.5e3", 10, 2500),
        ("010", 10, 10),
        ("12345678901234567891", 1, 12345678901234567891),
        ("3", 0.5, 3.0),
        ("-1e-300", 0.5, -1e-300),
        ("-.inf", 0.5, -math.inf),
        ("false", True, False),
        ("No", True, False),
        (1, False, True),
        ("[1, 2]", [12.0], [1.0, 2.0]),
        ("[1e3,1_000]", [5], [1000, 1000]),
        ("7", [12.0], [7.0]),
        ("[0.5]", [1, 2.5], [0.5]),
        (np.array([1, 2]), [12.0], [1.0, 2.0]),
        ("[[1, 0], [0, 1]]", [[2.0]], [[1.0, 0.0], [0.0, 1.0]]),
        ("[no, 1e6]", ["crude"], ["no", "1e6"]),
        ("{a: 1e1}", {"a": 2}, {"a": 10}),
        ("{1: 2}", {0: 0.5, 1: 0.5}, {1: 2.0}),
        ("007", Path("a"), "007"),
        ("null", Path("a"), None),
        ("1e6", "text", "1e6"),
        (2024, "text", "2024"),
        ("1e6", None, 1_000_000),
        ("1e-3", None, 0.001),
        ("null", None, None),
        ("false", None, False),
        ("[1, 2.5]", None, [1, 2.5]),
        ("my file.csv", None, "my file.csv"),
        ("__import__('os').getpid()", None, "__import__('os').getpid()"),
    ],
)
def test_values_mean_what_people_intend(value, default, expected):
    assert repr(coerce("p", value, default)) == repr(expected)
    assert repr(coerce("p", expected, default)) == repr(expected), "coercing twice must change nothing"


@pytest.mark.parametrize(
    "name, value, default, expected",
    [
        ("d", "2.5", 10, "a whole number"),
        ("d", True, 10, "a whole number"),
        ("d", "inf", 10, "a whole number"),
        ("rho", "nan", 0.5, "a number"),
        ("rho", "0,5", 0.5, "a number"),
        ("rho", "[1, 2]", 0.5, "a number"),
        ("plot", "maybe", True, "true or false"),
        ("gammas", "1,2", [1.0], "a list in square brackets"),
        ("gammas", "[1, 2", [1.0], "a list in square brackets"),
        ("label", [1], "text", "text"),
        ("profile", "slow", "quick", "'quick' or 'paper'"),
        ("n", "1", None, "a whole number of at least 2"),
        ("table1_n", "many", None, "a whole number of at least 2"),
        ("seed", "-1", 1, "a whole number of at least 0"),
        ("workers", "0", None, "a whole number of at least 1"),
    ],
)
def test_bad_values_are_refused_by_name(name, value, default, expected):
    with pytest.raises(ValueError, match=f"parameter '{name}' must be {expected}"):
        coerce(name, value, default)


def test_workers_may_be_an_executor():
    with ThreadPoolExecutor(1) as pool:
        assert coerce("workers", pool, None) is pool


def test_an_unknown_name_gets_the_nearest_match_or_the_choices():
    known = {"table1_rho": 0.5, "seed": 1}
    with pytest.raises(ValueError, match="'table1_roh' for demo; did you mean 'table1_rho'"):
        check({"table1_roh": 1}, known, "demo")
    with pytest.raises(ValueError, match="the choices are table1_rho, seed"):
        check({"zzz": 1}, known, "demo")


def test_defaults_are_read_without_running_anything(write_notebook):
    path = write_notebook("a", "n: int = 10**3\nxs = [1.0, -2.0]  # note\nstop = exit()", "later = 1")
    assert defaults(path) == {"n": None, "xs": [1.0, -2.0], "stop": None}


@pytest.mark.parametrize(
    "cell, expected",
    [
        ("%matplotlib inline\n!echo hello\nx = 1", {"x": 1}),
        ("# %matplotlib inline\nx = 1", {"x": 1}),
        ("%%time\nx = 1", {"x": 1}),
        ("a, b = 1, 'two'\nc = d = 0.5", {"a": 1, "b": "two", "c": 0.5, "d": 0.5}),
        ("BASE = 'auto'\nbins = BASE", {"BASE": "auto", "bins": None}),
        ("rate: float = 1", {"rate": 1.0}),
        (
            "top = pathlib.Path('a', 'b')\nf = (top.parent / 'c').resolve()",
            {"top": Path("a/b"), "f": Path("a/c")},
        ),
        ("fs = [Path.home() / 'a', os.path.join('b', 'c')]", {"fs": [Path("~/a"), Path("b/c")]}),
        ("text = ', '.join('ab')\nratio = 1 / 3", {"text": None, "ratio": None}),
    ],
)
def test_a_parameters_cell_may_be_written_as_people_write_them(write_notebook, cell, expected):
    assert repr(defaults(write_notebook("a", cell))) == repr(expected)


@pytest.mark.parametrize("name", ["4", "04", "sln_cdf", "04_sln_cdf", "04_sln_cdf.ipynb"])
def test_notebooks_are_found_by_number_or_name(name, root):
    assert find_notebook(name) == root / "notebooks" / "04_sln_cdf.py"


def test_the_source_of_a_pair_is_its_script(write_notebook):
    path = write_notebook("mine", "x = 1")
    assert find_notebook(str(path.with_suffix(".ipynb"))) == path
