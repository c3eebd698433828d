"""The scorecard on a made-up run that repeats the print, and on that run with one thing wrong."""

import json
import math
import shutil

import numpy as np
import pandas as pd
import pytest

from rarelib.compendium import catalogue, csv_tables, papers, tidy
from rarelib.compendium.lab import records, tables
from rarelib.compendium.scorecard import card as scorecard
from rarelib.compendium.scorecard import verdicts
from rarelib.compendium.scorecard.rule import Measured, Rule
from rarelib.compendium.scorecard.verdicts import defect
from rarelib.core.estimate import Estimate

RULE = Rule(1000)


def row(value, rel_error, truth=math.nan, method="tilted", n=10**7, **columns):
    estimate = Estimate(math.log(value), rel_error, n, method, 1.0)
    return tidy(estimate, "sf", truth=truth, **columns).to_dict("records")[0]


def faithful_table(id):
    """Every estimate is the printed one, or else one error bar from the truth, with the printed error bar."""
    rows, published = [], papers.published(id)
    for true in papers.reference(id).to_dict("records"):
        if id in papers.DENSITY_TABLES and true["quantity"] == "cdf":
            continue
        keys = {name: true[name] for name in ("gamma", "rho", "quantity")}
        printed = published.loc[[tables.matches(number, keys) for number in published.to_dict("records")]]
        for method in printed["method"].unique() if len(printed) else ["tilted"]:
            numbers = printed[printed["method"] == method].set_index("field")["value"]
            error = numbers.get("rel_error_pct", 0.38) / 100
            value = (
                numbers["estimate"]
                if method in ("isve", "asymptotic") and "estimate" in numbers
                else true["value"] * math.exp((-1) ** len(rows) * error * (method != "isve"))
            )
            ours = row(value, math.nan if method == "asymptotic" else error, true["value"], method)
            n, reliable = papers.SAMPLE_SIZES.get(id, 1000) * (method != "asymptotic"), method != "isve"
            rows.append(ours | keys | {"n": n, "reliable": reliable, "slides_rel_error": error})
    return pd.DataFrame(rows or [row(0.505, 0.01, 0.5), row(0.198, 0.01, 0.2)])


@pytest.fixture(scope="module")
def faithful(tmp_path_factory):
    out = tmp_path_factory.mktemp("faithful")
    runs = {name: records.Record(name, "paper", 1, {}) for name in papers.RESULTS.values()}
    for id, notebook in papers.RESULTS.items():
        name = f"{id}.csv" if "table" in id else f"{id}.png"
        csv_tables.write_csv(table := faithful_table(id), out / "figures" / name)
        runs[notebook].items[id] = records.Item("", False, [name], len(table))
    runs["04_sln_cdf"].claims["slope"] = records.Claim("claim", "Sobol points are better.", True, "-0.8")
    for run in runs.values():
        run.save(out)
    return out


@pytest.fixture
def out(faithful, tmp_path, monkeypatch):
    source = tmp_path / "04_sln_cdf.py"
    source.write_text('lab.claim("slope", "", holds=x)\nif x:\n    lab.claim("optional", "", holds=x)\n')
    monkeypatch.setattr(catalogue, "all_notebooks", lambda: [source])
    return shutil.copytree(faithful, tmp_path / "out")


def edit(path, change):
    if path.suffix == ".csv":
        csv_tables.write_csv(change(csv_tables.read_csv(path)), path)
    else:
        path.write_text(json.dumps(json.loads(path.read_text()) | change))


def scaled(table, column, factor):
    table.loc[0, column] *= factor
    if f"log_{column}" in table:
        table.loc[0, f"log_{column}"] += math.log(factor)
    return table


def test_a_faithful_run_passes_and_so_do_its_figures_on_their_own(out, tmp_path):
    assert scorecard.verify(out) == 0
    card = pd.read_csv(out / "figures/scorecard.csv").query("check == 'published'")
    assert len(card) == len(papers.published())
    assert set(card.query("field == 'wnrv'")["verdict"]) == {"not comparable"}
    verdicts_of = card.query("field != 'wnrv'").groupby("settings")["verdict"].agg(set)
    assert "reproduced" not in verdicts_of["reconstructed"] and "fitted" not in verdicts_of["printed"]
    assert set(card.query("settings == 'reconstructed'")["table"]) == set(papers.RECONSTRUCTED)
    assert set(card.query("field == 'rel_error_pct' and method == 'm_estimator'")["verdict"]) == {"differs"}
    alone = shutil.copytree(out / "figures", tmp_path / "alone")
    shutil.move(out / "records", alone)
    assert scorecard.verify(alone) == 0
    assert (alone / "scorecard.csv").read_bytes() == (out / "figures/scorecard.csv").read_bytes()


def test_each_corruption_fails_and_is_named(out, capsys):
    corruptions = {
        "sln_table1": lambda t: scaled(t, "estimate", 1.02),
        "sln_table2": lambda t: t.assign(estimate=t["estimate"] * 1.0001),
        "sln_table3": lambda t: scaled(t, "truth", 1.0001),
        "sln_table4": lambda t: t.assign(estimate=np.nan, log_estimate=np.nan),
        "sln_table5": lambda t: scaled(t, "rel_error", 1.3),
        "sln_table6": lambda t: scaled(t, "n", 4),
        "sln_table7": lambda t: t.drop(index=1),
        "sln_table8": lambda t: t.drop(columns="rel_error"),
        "sln_table9": lambda t: t.assign(estimate="high"),
        "sln_table10": lambda t: t.iloc[:-1],
        "sln_table11": lambda t: pd.concat([t, scaled(t.copy(), "estimate", 0.9)]),
        "mest_table1": lambda t: scaled(t, "estimate", 1.01),
        "mest_table2": lambda t: scaled(t, "slides_rel_error", 2),
        "mvn_table2": lambda t: t.iloc[:-1],
        "mvn_table1": lambda t: scaled(t, "rel_error", 0.5),
    }
    for id, change in corruptions.items():
        edit(out / "figures" / f"{id}.csv", change)
    (out / "figures/walk_table1.csv").unlink()
    (out / "figures/mvn_fig2.png").write_bytes(b"")
    assert scorecard.verify(out) == 1
    failed = pd.read_csv(out / "figures/scorecard.csv").query("verdict in ['unexplained', 'missing']")
    assert set(failed["table"]) == {*corruptions, "walk_table1", "mvn_fig2"}
    assert "sln_table1, tilted, γ = 12" in capsys.readouterr().out


@pytest.mark.parametrize(
    "claims, verdict",
    [
        ({}, "missing"),
        ({"slope": {"kind": "claim", "statement": "", "holds": False, "evidence": ""}}, "unexplained"),
    ],
)
def test_a_missing_or_false_claim_fails(out, claims, verdict):
    edit(out / "records/04_sln_cdf.json", {"claims": claims})
    [problem] = scorecard.problems(scorecard.score(out))
    assert problem.startswith(f"{verdict}: 04_sln_cdf, slope")


def test_a_changed_model_is_no_reproduction_but_a_changed_sample_size_is(out):
    edit(out / "records/04_sln_cdf.json", {"changed": {"table1_d": 5}})
    edit(out / "records/05_sln_pdf.json", {"changed": {"n": 1000, "table5_n": 100}})
    card = scorecard.score(out)
    assert set(card.query("check == 'published' and table == 'sln_table1'")["verdict"]) == {"missing"}
    assert set(card.query("verdict == 'missing'")["notebook"]) == {"04_sln_cdf"}
    assert "changed table1_d" in scorecard.problems(card)[0]


def test_an_empty_folder_fails_and_an_absent_one_is_refused(tmp_path):
    assert scorecard.verify(tmp_path) == 1
    with pytest.raises(ValueError, match="no folder"):
        scorecard.verify(tmp_path / "absent")


def test_the_rule_widens_with_comparisons_errors_and_rounding():
    assert Rule(1).z() == pytest.approx(3.2905, abs=1e-4)
    assert RULE.z() == pytest.approx(4.8916, abs=1e-4) and RULE.z(9) > 10
    allowed = RULE.allowed(Measured(0, 0.03), Measured(0, 0.04, slack=0.01))
    assert allowed == pytest.approx(0.01 + 0.05 * RULE.z())


def verdict(ours, field, value, unit, **printed):
    number = {"table": "sln_table7", "field": field, "value": value, "unit": unit}
    return verdicts.judge_published(RULE, number, {field: value, **printed}, ours).verdict


@pytest.mark.parametrize(
    "ours, expected",
    [
        (row(0.0794, 1e-4, 0.0794), "fitted"),
        (row(0.07998, 1e-4, 0.07998), "differs"),
        (row(0.0797, 1e-4, 0.07998), "unexplained"),
        (row(0.0802, 1e-4, 0.0802), "unexplained"),
        (row(0.0782, 1e-4, 0.0782), "unexplained"),
    ],
)
def test_cut_off_digits_excuse_one_unit_upwards_and_only_a_correct_estimate(ours, expected):
    assert verdict(ours, "estimate", 0.079, 0.001) == expected


@pytest.mark.parametrize(
    "ours, expected",
    [
        (row(1, 0.012, 1, variance_ess=1e6), "fitted"),
        (row(1, 0.1, 1, n=10**5, variance_ess=1e4), "fitted"),
        (row(1, 0.014, 1, variance_ess=1e6), "unexplained"),
        (row(1, 0.014, 1, variance_ess=200), "fitted"),
        (row(1, 0.03, 1, variance_ess=200), "unexplained"),
        (row(1, 0.03, 1, variance_ess=3), "not comparable"),
        (row(1, 0.01, 1, variance_ess=3), "not comparable"),
        (row(1, 0.002, 1, variance_ess=1e6), "unexplained"),
        (row(1, 0.02, 1, n=10**5, variance_ess=1e4, reliable=False), "not comparable"),
        (row(1, 0.02, 1, n=10**5, variance_ess=1e4, tail_index=0.55), "not comparable"),
        (row(1, 0.02, 1, n=10**5, variance_ess=1e4, tail_index=0.45), "unexplained"),
        (row(1, 0.002, 1, variance_ess=1e6, reliable=False), "unexplained"),
        (row(1, 0.002, 1, "variance_boosted", variance_ess=1e6), "differs"),
        (row(1.1, 0.002, 1, "variance_boosted", variance_ess=1e6), "unexplained"),
        (row(1, 0.03, 1, "variance_boosted", variance_ess=1e6), "unexplained"),
    ],
)
def test_relative_errors_are_scaled_and_widened_only_by_their_noise(ours, expected):
    assert verdict(ours, "rel_error_pct", 1.0, 0.001) == expected


@pytest.mark.parametrize(
    "value, reliable, expected",
    [
        (1.04, True, "confirmed"),
        (0.9, True, "unexplained"),
        (0.9, False, "not comparable"),
        (1.1, False, "unexplained"),
    ],
)
def test_a_doubtful_estimate_may_fall_short_of_the_truth_but_not_exceed_it(value, reliable, expected):
    assert verdicts.judge_truth(RULE, row(value, 0.01, 1.0, reliable=reliable)).verdict == expected


@pytest.mark.parametrize(
    ("quantity", "truth", "sound"),
    [
        ("low quantile", None, True),
        ("low quantile", -2.0, True),
        ("low quantile", 2.0, False),
        ("sf", None, False),
    ],
)
def test_only_an_amount_may_be_negative(quantity, truth, sound):
    [row] = tidy(Estimate(math.log(2), 0.01, sign=-1), quantity, truth=truth).to_dict("records")
    assert (defect(row) == "") == sound
