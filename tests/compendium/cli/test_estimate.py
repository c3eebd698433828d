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
