"""A quick seeded slice of `make audit`, and checks that the audit itself can fail."""

import ast
import math

import numpy as np
import pandas as pd
import pytest

from audit import verdict
from audit.__main__ import main
from audit.families import FAMILIES
from audit.family import run_model
from audit.truths import boxes, sums, walks


@pytest.mark.parametrize("name", FAMILIES)
def test_a_slice_of_each_family(name):
    """A run or two can show only a gross failure. The targets themselves take the whole audit."""
    models = 3 if FAMILIES[name].models >= 100 else 1  # The largest families are the quickest.
    runs = [run for model in range(models) for run in run_model(name, 0, model, 1)]
    assert verdict.by_family(verdict.score(pd.DataFrame(runs)))["fails"].item() == ""


def made_up(scale=1.0, outcomes=("answered",), outlier=0.0, same_sign=True, column="fails"):
    """Return the failures, or another figure, of 400 runs whose misses are `scale` times their errors."""
    z = np.append(scale * np.random.default_rng(0).standard_normal(399), outlier)
    runs = pd.DataFrame({"log_value": 1e-3 * z, "outcome": np.resize(outcomes, 400)})
    runs = runs.assign(
        group="boxes", family="f", log_truth=0.0, truth_error=0.0, rel_error=1e-3, dof=math.inf
    )
    runs = runs.assign(seconds=0.0, same_sign=same_sign, n=4096, model=np.arange(400) // 4)
    return verdict.by_family(verdict.score(runs))[column].item()


@pytest.mark.parametrize("scale", [0.2, 1.0, 2.0])
def test_the_width_is_the_reported_error_over_the_real_one(scale):
    assert made_up(scale, column="width") == pytest.approx(1 / scale, rel=0.15)


def test_each_target_can_fail():
    assert made_up() == ""
    assert made_up(scale=1.4) == "misses"
    assert made_up(outlier=6.1) == made_up(outlier=-math.inf) == made_up(outlier=math.nan) == "far off"
    assert made_up(same_sign=False) == "misses, far off"
    assert made_up(outcomes=["doubted"], scale=100) == "answers"
    assert made_up(outcomes=["answered"] * 9 + ["short"]) == "answers"
    assert made_up(outcomes=["answered"] * 399 + ["crashed"]) == "crashes"


def test_the_truths_do_not_import_the_library(root):
    for path in root.glob("audit/truths/*.py"):
        nodes = list(ast.walk(ast.parse(path.read_bytes())))
        names = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
        names += [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
        outside = [name for name in names if not name.startswith("audit.truths.")]
        assert not [name for name in outside if name.startswith(("rarelib", "audit"))], path


def test_the_truths_match_values_known_by_other_means():
    pair = sums.few_terms(np.array([0, -20.0]), sums.covariance(np.array([0.2, 4]), 0.3), 1)
    assert math.exp(pair.log_value("sf", 1.5)) == pytest.approx(0.02131959, rel=1e-6)
    sd, drift = 0.17801 / math.sqrt(12), (0.0367 - 0.17801**2 / 2) / 12
    asian = sums.brownian(math.log(100 / 13), drift, sd, 12, 1).log_value("call", 1200 / 13) - 0.0367
    assert math.exp(asian) == pytest.approx(4.88196, rel=1e-6)  # Černý and Kyriakou (2011)
    orthant = boxes.factor_box(np.full((9, 1), 0.5**0.5), np.zeros(9), np.full(9, np.inf), 1)
    assert math.exp(orthant) == pytest.approx(0.1)
    assert math.exp(boxes.chain_box(1, 1, 1, np.zeros(3), np.full(3, 15.0), 1)) == pytest.approx(5 / 16)
    assert math.exp(walks.gamma_tail(5e6, 4.989e6)) == pytest.approx(0.9999995735, abs=1e-10)
    assert math.exp(walks.histogram_tail([0, 1, 0, 1, 0], 3, 11.0)) == pytest.approx(1 / 48)
    assert walks.laplace_tail(2, 40) == pytest.approx(math.log(42 / 4) - 40)


def test_the_command_writes_both_tables(tmp_path, capsys):
    assert main(["exact_boxes", "--scale", "0.05", "--jobs", "1", "--out", str(tmp_path)]) == 0
    assert "exact_boxes" in capsys.readouterr().out
    assert pd.read_csv(tmp_path / "families.csv")["runs"].item() == len(pd.read_csv(tmp_path / "runs.csv"))
    with pytest.raises(SystemExit):
        main(["no such family"])


def test_the_recorded_audit_is_a_whole_one_of_these_families(root):
    recorded = pd.read_csv(root / "rarelib/compendium/data/audit.csv")
    assert set(recorded["family"]) == set(FAMILIES)
    assert recorded["runs"].sum() >= 10_000 and recorded["fails"].isna().all()
