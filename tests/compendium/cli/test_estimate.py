import json
import math
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from rarelib.compendium.cli import main
from rarelib.compendium.model_files import read_model

EXAMPLES = Path(__file__).parents[3] / "examples"
MEAN, COV = EXAMPLES / "portfolio_mean.csv", EXAMPLES / "portfolio_cov.csv"


@pytest.fixture
def estimate(capsys):
    def estimate(options, mean=MEAN, cov=COV):
        code = main(["estimate", "--mean", str(mean), "--cov", str(cov), "--workers", "1", *options.split()])
        return code, *capsys.readouterr()

    return estimate


@pytest.fixture
def one_term(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in {"mean": "x,0.5", "cov": ",x\nx,0.04", "weights": "x,3"}.items():
        Path(name).write_text(text)
    return "mean", "cov"


def strict(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def test_every_quantity_of_one_weighted_term(estimate, one_term):
    options = "--sf 9 12 --cdf 2 --pdf 5 --isf 0.1% --ppf 1e-6 --expected-shortfall 0.01 --weights weights"
    code, out, _ = estimate(options + " --seed 1 --json", *one_term)
    law = stats.lognorm(0.2, scale=3 * math.exp(0.5))
    shortfall = law.mean() * stats.norm.sf(stats.norm.isf(0.01) - 0.2) / 0.01
    truth = [law.sf(9), law.sf(12), law.cdf(2), law.pdf(5), law.isf(1e-3), law.ppf(1e-6), shortfall]
    results = strict(out)["results"]
    assert code == 0
    assert [r["quantity"] for r in results] == ["sf", "sf", "cdf", "pdf", "isf", "ppf", "expected_shortfall"]
    for result, value in zip(results, truth, strict=True):
        assert result["value"] == pytest.approx(value, rel=4 * result["rel_error"] + 1e-10)
        assert result["reliable"] and result["ci"][0] <= result["value"] <= result["ci"][1]


def test_json_stays_strict_at_the_extremes(estimate, one_term):
    impossible, tiny = strict(estimate("--cdf -1 1e-9 --json", *one_term)[1])["results"]
    assert (impossible["value"], impossible["log_value"], tiny["value"]) == (0, None, 0)
    assert tiny["log_value"] == pytest.approx(stats.norm(0.5, 0.2).logcdf(math.log(1e-9)))


def test_the_example_agrees_with_crude_sampling_and_repeats(estimate):
    model = read_model(MEAN, COV)
    draws = np.random.default_rng(1).multivariate_normal(model.mean, model.cov, 200_000, method="cholesky")
    hits = np.exp(draws).sum(axis=1) > 160
    output = strict(estimate("--sf 160 --seed 1 --json")[1])
    assert output["labels"][0] == "Alder Shares"
    assert output["results"][0]["value"] == pytest.approx(hits.mean(), abs=4 * stats.sem(hits))
    assert estimate("--sf 160 --seed 1") == estimate("--sf 160 --seed 1") != estimate("--sf 160 --seed 2")


def test_an_unreliable_estimate_says_so(estimate):
    code, out, err = estimate("--sf 1e4 --method crude --n 1e3 --seed 1")
    assert code == 0 and "not reliable" in out and err.startswith("rarelib: ")
    (result,) = strict(estimate("--sf 1e4 --method crude --n 1e3 --seed 1 --json")[1])["results"]
    assert not result["reliable"] and result["doubts"] and result["n"] == 1000


@pytest.mark.parametrize(
    "options, cause",
    [
        ("", "say what to estimate"),
        ("--cdf 9 --tail lower", "--tail applies only to"),
        ("--isf 2", "between 0 and 1"),
        ("--sf 9 --method tilt", "Did you mean 'tilted'"),
        ("--sf 9 --method exact", "one common factor"),
        ("--sf 9 --n 1", "at least 2"),
        ("--sf 9 --seed -1", "--seed"),
        ("--sf 9 --weights nowhere.csv", "nowhere.csv: No such file"),
    ],
)
def test_bad_input_is_one_line(estimate, options, cause):
    code, out, err = estimate(options)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert cause in err


def test_an_indefinite_covariance_names_its_file(estimate, one_term):
    Path("mean").write_text("0\n1")
    Path("cov").write_text("1,2\n2,1")
    assert estimate("--sf 9", *one_term)[2].startswith("rarelib: cov: cov is not positive definite")


def test_correlations_volatilities_and_weights_agree_with_crude_sampling(estimate):
    vol = np.array([0.25, 0.325, 0.18, 0.08])
    corr = np.loadtxt(EXAMPLES / "book_correlations.csv", delimiter=",", skiprows=1, usecols=range(1, 5))
    draws = np.random.default_rng(1).multivariate_normal(
        [0.05, 0.06, 0.03, 0.02], corr * np.outer(vol, vol), 10**5
    )
    hits = np.exp(draws) @ [60, 25, 15, 10] > 170
    _, out, err = estimate(
        "--sf 170 --seed 1 --json", EXAMPLES / "book_mean.csv", EXAMPLES / "book_correlations.csv"
    )
    assert strict(out)["results"][0]["value"] == pytest.approx(hits.mean(), abs=4 * stats.sem(hits))
    assert "read as a correlation matrix" in err and "the weights are column B" in err


def test_volatilities_in_a_file_of_their_own(estimate, one_term):
    Path("cov").write_text("1")
    Path("vol").write_text("x,30%")
    (result,) = strict(estimate("--vol vol --sf 4 --json", *one_term)[1])["results"]
    assert result["value"] == pytest.approx(stats.norm(0.5, 0.3).sf(math.log(4)))


def test_negative_thresholds_are_values_and_not_options(estimate, one_term):
    results = strict(estimate("--cdf -30 --cdf -1e3 --cdf -1.5e-2 -3 -.5 -5% --json", *one_term)[1])[
        "results"
    ]
    assert [result["x"] for result in results] == [-30, -1000, -0.015, -3, -0.5, -0.05]


@pytest.fixture
def long_short(one_term):
    """Write a book with a short, an empty and a riskless position, and return draws of its terms."""
    Path("mean").write_text(
        "name,mean,vol,weight\nLong,0,0.3,10\nShort,0.1,0.4,(8)\nSold,0,0.2,0\nCash,0,0,1"
    )
    Path("cov").write_text("1\n0.5,1\n0,0,1\n0,0,0,1")
    cov = np.diag([0.09, 0.16, 0.04, 0])
    cov[0, 1] = cov[1, 0] = 0.06
    return np.exp(np.random.default_rng(1).multivariate_normal([0, 0.1, 0, 0], cov, 400_000)) * [10, -8, 0, 1]


@pytest.mark.parametrize("option, x", [("", 8), ("--tail upper", 8), ("--tail lower", -5)])
def test_contributions_agree_with_crude_sampling(estimate, one_term, long_short, option, x):
    totals = long_short.sum(axis=1)
    terms = long_short[totals <= x if x < 0 else totals > x]
    results = strict(estimate(f"--contributions {x} {option} --seed 1 --json", *one_term)[1])["results"]
    assert [result["term"] for result in results] == ["Long", "Short", "Sold", "Cash"]
    for result, term in zip(results, terms.T, strict=True):
        error = np.hypot(stats.sem(term), (result["rel_error"] or 0) * result["value"])
        assert result["value"] == pytest.approx(term.mean(), abs=4 * error + 1e-9)
    lines = estimate(f"--contributions {x} {option} --seed 1 --rtol 0.1", *one_term)[1].splitlines()
    assert len(lines) == 4 and lines[1].startswith(f"mean of 'Short', given S {'<=' if x < 0 else '>'} {x} ")


def test_the_lower_tail_agrees_with_crude_sampling(estimate, one_term, long_short):
    totals = np.sort(long_short.sum(axis=1))
    out = estimate("--cdf -5 --expected-shortfall 5% --tail lower --seed 1 --json", *one_term)[1]
    probability, shortfall = strict(out)["results"]
    assert probability["value"] == pytest.approx((totals <= -5).mean(), abs=4 * stats.sem(totals <= -5))
    assert shortfall["value"] == pytest.approx(totals[:20_000].mean(), rel=0.02)
    assert shortfall["tail"] == "lower" and shortfall["ci"][0] <= shortfall["value"] <= shortfall["ci"][1] < 0
