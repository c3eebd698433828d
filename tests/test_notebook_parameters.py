"""Each notebook runs on other valid parameters, negative correlations among them."""

import numpy as np
import pandas as pd
import pytest

# A notebook, its parameters, and a table whose model then has no exact method.
CASES = [
    ("00", "sum_rho=-0.1 normal_gamma=30", "start_table"),
    ("01", "d=4 table1_rho=-0.2 table1_gammas=[100,5e9] halvings=[2]", "mest_table1"),
    ("02", "table1_d=2 table1_gammas=[4,8] table1_step=0.9", None),
    ("03", "fig1_m=2 fig1_a=0.5 table1_index=5 table1_pareto=[[5,3]] fig3_bs=[10] long_ms=[3]", None),
    (
        "04",
        "table1_d=1 table3_d=5 table3_rho=-0.1 table3_gammas=[4] table4_own_variances=[1,1,1,1,1]",
        "sln_table3",
    ),
    ("05", "table5_d=4 table5_rho=-0.2 table5_gammas=[9,3] fig3_d=3 fig2_rhos=[-0.3,0.99]", "sln_table5"),
    ("06", "fig4_strike=5 fig4_dates=12 fig4_rate=-0.01", None),
    (
        "07",
        "table7_d=5 table7_sigma=2 table8_rho=-0.1 table9_d=2 table10_d=1 table11_rho=-0.1",
        "sln_table11",
    ),
    ("08", "table2_rho=-0.1 table2_gammas=[-1,3] barrier=105 dates=12 table3_distance=1", "mvn_table2"),
    ("09", "fig4_rho=-0.1 fig4_actives=[4] fig4_gammas=[1,2] barrier=101 dates=30 watched=30", None),
    ("10", "repeats=1 family_models=2 example_gamma=33", None),
    ("11", "steps_rho=-0.1 race_repeats=1 race_rtol=0.2", None),
    ("12", "levels=[0.3] rtol=0.05", None),
    ("13", "pair_rho=-0.5 pair_sigma=2 bars_rho=0.5 formula_rhos=[-0.1] formula_sigmas=[0.5]", None),
]


@pytest.mark.parametrize("number, parameters, table", CASES, ids=[case[0] for case in CASES])
def test_a_notebook_runs_on_another_model(number, parameters, table, command, tmp_path):
    overrides = [word for pair in f"{parameters} n=2000".split() for word in ("-p", *pair.split("="))]
    result = command("reproduce", number, *overrides)
    assert result.code == 0, result.out + result.err
    if table:
        [path] = tmp_path.rglob(f"{table}.csv")
        rows = pd.read_csv(path)
        assert rows["truth_source"].str.startswith("estimated by auto").all()
        trusted = rows.query("reliable and truth_source == 'estimated by auto'")
        errors = (trusted["rel_error"] ** 2 + trusted["truth_rel_error"] ** 2) ** 0.5
        assert len(trusted) and ((trusted["log_estimate"] - trusted["log_truth"]).abs() < 5 * errors).all()


def test_notebook_12_takes_prices_with_more_assets_than_dates(command, tmp_path):
    moves = 0.05 * np.random.default_rng(0).standard_normal((5, 7))
    prices = pd.DataFrame(
        np.exp(moves.cumsum(axis=0)), pd.date_range("2020-01-01", periods=5), list("abcdefg")
    )
    prices[::-1].to_csv(tmp_path / "prices.csv")
    held = pd.Series({"f": -30.0, "a": 20, "b": 0, "c": 5, "d": -1, "e": 4})
    held.to_csv(tmp_path / "held.csv", header=False)
    settings = {"prices_file": "prices.csv", "weights_file": "held.csv", "horizon": "2", "levels": "[0.01]"}
    result = command("reproduce", "12", *(word for pair in settings.items() for word in ("-p", *pair)))
    assert result.code == 0, result.out + result.err

    cov = 2 * np.log(prices[held.index]).diff().cov()
    y = np.random.default_rng(1).multivariate_normal(-np.diag(cov) / 2, cov, 10**6)
    [path] = tmp_path.rglob("own_floor.csv")
    assert np.mean(np.exp(y) @ held < pd.read_csv(path)["estimate"].item()) == pytest.approx(0.01, abs=4e-4)
