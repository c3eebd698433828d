import io
import json
import os
import warnings

import matplotlib
import numpy as np
import pandas as pd
import pytest
from PIL import Image

import rarelib as rl
from rarelib.compendium import Lab, equicorrelated, figure, tidy, wide
from rarelib.compendium.lab import parameters, records
from rarelib.core.estimate import Estimate, ReliabilityWarning

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def isolated(monkeypatch):
    monkeypatch.setenv("RARELIB_PROGRESS", "1")
    defaults = {"table1_n": None, "table1_gammas": [12.0, 10.0], "table1_d": 20}
    monkeypatch.setattr(parameters, "defaults", lambda name: defaults)


def test_overrides_are_coerced_in_place_and_only_real_changes_are_recorded(tmp_path):
    namespace = {"out": tmp_path, "seed": "3", "table1_n": 1e4, "table1_gammas": "[12, 10]", "table1_d": "5"}
    Lab("demo", namespace).claim("c", "It holds.", holds=np.True_, evidence="1 < 2")
    assert repr([namespace[name] for name in ("table1_n", "table1_gammas")]) == "[10000, [12.0, 10.0]]"
    [record] = records.load(tmp_path)
    assert (record.seed, record.changed) == (3, {"table1_n": 10_000, "table1_d": 5})
    assert record.changed_settings == ["table1_d"]
    assert record.claims == {"c": records.Claim("claim", "It holds.", True, "1 < 2")}


@pytest.mark.parametrize("name, value", [("profile", "fast"), ("seed", -1), ("seed", 1.5), ("n", 1)])
def test_a_bad_parameter_is_named(name, value):
    with pytest.raises(ValueError, match=name):
        Lab("04_sln_cdf", {name: value})


def test_a_readers_notebook_may_mean_other_things_by_the_shared_names(tmp_path):
    own = {"out": tmp_path, "profile": 3, "seed": None, "workers": "auto", "n": 0.5}
    namespace = dict(own)
    lab = Lab("demo", namespace)
    lab.save_table("t", pd.DataFrame({"x": [lab.size(7, paper=9, quick=8)]}), "")
    assert namespace == own and (tmp_path / "figures/t.csv").read_text() == "x\n7\n"
    for name, method in {"profile": lab.pick, "n": lab.size}.items():
        with pytest.raises(ValueError, match=f"parameter '{name}'"):
            method(paper=9, quick=8)
    with pytest.raises(ValueError, match="parameter 'seed'"):
        lab.rng("a")


def test_size_prefers_the_experiment_then_n_then_the_profile():
    sizes = {"paper": 1000, "quick": 10}
    assert Lab("demo", {"profile": "paper"}).size(None, **sizes) == 1000
    assert Lab("demo", {"n": 50}).size(None, **sizes) == 50
    assert Lab("demo", {"n": 50}).size(7, **sizes) == 7


def test_streams_depend_on_the_seed_and_the_names_alone():
    def draw(seed, *names):
        return Lab("demo", {"seed": seed}).rng(*names).random()

    assert draw(1, "a", 2) == draw(1, "a", np.float64(2))
    assert len({draw(1, "a", "b"), draw(2, "a", "b"), draw(1, "ab"), draw(1, "b", "a"), draw(1)}) == 5


def test_it_silences_progress_and_reliability_warnings_only():
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        Lab("demo", {})
        warnings.warn("doubtful", ReliabilityWarning, stacklevel=1)
        warnings.warn("overflow", RuntimeWarning, stacklevel=1)
    assert [warning.category for warning in seen] == [RuntimeWarning]
    assert os.environ["RARELIB_PROGRESS"] == "0"


def test_the_same_figure_gives_the_same_bytes_and_no_metadata(tmp_path):
    lab, pictures = Lab("demo", {"out": tmp_path}), []
    for _ in range(2):
        fig, ax = figure()
        ax.plot([1, 2], [3, 5])
        lab.save_figure("fig", fig, "A line.", data=pd.DataFrame({"x": [1, 2]}), assumed=True)
        pictures.append((tmp_path / "figures/fig.png").read_bytes())
    assert pictures[0] == pictures[1]
    image = Image.open(io.BytesIO(pictures[0]))
    assert not image.info and image.convert("RGB").getpixel((0, 0)) == (255, 255, 255)
    assert records.load(tmp_path)[0].items == {"fig": records.Item("A line.", True, ["fig.png", "fig.csv"])}


def test_bad_results_are_refused(tmp_path):
    lab = Lab("demo", {"out": tmp_path})
    with pytest.raises(ValueError, match="cannot name a file"):
        lab.save_table("tables/1", pd.DataFrame({"x": [1]}), "")
    with pytest.raises(ValueError, match="no rows"):
        lab.save_table("table", [], "")
    with pytest.raises(ValueError, match="one True or False"):
        lab.claim("c", "", holds=pd.Series([False]), evidence="")
    with pytest.raises(ValueError, match="kind"):
        lab.claim("c", "", holds=True, evidence="", kind="typo")
    assert not list(tmp_path.iterdir())


def test_a_record_of_another_format_is_refused(tmp_path):
    (tmp_path / "records").mkdir()
    (tmp_path / "records/demo.json").write_text(json.dumps({"format": 99}))
    with pytest.raises(ValueError, match="format is 99"):
        records.load(tmp_path)


@pytest.mark.parametrize("rho, sd, cause", [(-0.5, [1, 1, 1], "rho"), (1.0, [1, 1], "rho"), (0.5, 1.0, "sd")])
def test_equicorrelated_refuses_what_is_no_covariance(rho, sd, cause):
    with pytest.raises(ValueError, match=cause):
        equicorrelated(rho, sd)


@pytest.mark.parametrize(
    "changes, verdict, shows_the_paper",
    [
        ({}, "Claim NOT confirmed:", True),
        ({"n": 100}, "too small to tell", True),
        ({"table1_gammas": [12.0]}, "not tested", True),
        ({"table1_d": 5}, "not tested", False),
    ],
)
def test_the_paper_is_not_held_to_another_model(changes, verdict, shows_the_paper, tmp_path, capsys):
    lab = Lab("04_sln_cdf", {"out": str(tmp_path), **changes})
    lab.claim("c", "It holds.", holds=False, evidence="")
    assert verdict in capsys.readouterr().out
    table = lab.save_table("sln_table1", tidy(Estimate(-8.0, 0.01, 10**6, "tilted"), "cdf", gamma=12), "")
    assert ("paper RE" in repr(wide(table, published=True))) == shows_the_paper


def test_a_table_shows_its_caption_and_where_its_settings_come_from(tmp_path):
    lab, frame = Lab("demo", {"out": tmp_path}), tidy(Estimate(-1.0, 0.01, 100, "tilted"), "cdf", gamma=1)
    for id, assumed, start in [
        ("mest_table1", False, "mest_table1. A <model>."),
        ("sln_table1", False, "sln_table1 (settings reconstructed). A"),
        ("sln_table2", True, "sln_table2 (settings assumed). A"),
    ]:
        view = wide(lab.save_table(id, frame, "A <model>.", assumed=assumed))
        assert repr(view).startswith(start) and "A &lt;model&gt;." in view._repr_html_()


def test_the_truth_is_exact_if_it_can_be_and_otherwise_a_labelled_estimate():
    lab, cov = Lab("demo", {}), equicorrelated(-0.2, np.ones(4))
    assert lab.truth(rl.LognormalSum(np.zeros(4), np.eye(4)).sf, 10).method == "exact"

    truth = lab.truth(rl.LognormalSum(np.zeros(4), cov).sf, [10, 20])
    sums = np.exp(np.random.default_rng(1).multivariate_normal(np.zeros(4), cov, 10**6)).sum(axis=1)
    assert truth.value == pytest.approx([np.mean(sums > 10), np.mean(sums > 20)], rel=0.04)
    view = wide(tidy(truth, "sf", gamma=[10, 20], truth=truth, method="auto"))
    assert "±" in view["truth", "estimated by auto"].iloc[0]
    with pytest.raises(ValueError, match="NaN"):
        lab.truth(rl.LognormalSum(np.zeros(4), cov).sf, np.nan)


@pytest.mark.parametrize(
    "weights, holds, words",
    [
        (np.tile([0.9, 1.1], 50) * 1e-200, True, "They agree"),
        (np.tile([1.0, 1.2], 50) * 1e-200, False, "DISAGREE"),
        (np.tile([0.0, 2.0], 2) * 1e-200, False, "cannot tell"),
        (np.zeros(9), False, "cannot tell"),
        (np.full(9, np.nan), False, "cannot tell"),
    ],
)
def test_a_check_holds_only_if_the_two_are_shown_to_agree(weights, holds, words, tmp_path, capsys):
    Lab("demo", {"out": tmp_path}).check("mine", "My estimator", weights, Estimate(np.log(1e-200), 0.01))
    assert records.load(tmp_path)[0].claims["mine"].holds is holds and words in capsys.readouterr().out
