"""The README and the docs say what is so."""

import pkgutil
import re

import pandas as pd
import pytest


def test_links_lead_somewhere(root):
    for page in [root / "README.md", *root.glob("docs/*.md"), *root.glob("notebooks/*.py")]:
        for target in re.findall(r"\]\(([\w./-]+\.\w+)(?:#[\w-]+)?\)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_design_page_names_functions_that_exist(root):
    text = (root / "docs/design.md").read_text(encoding="utf-8")
    names = re.findall(r"`((?:core|models|solver|lognormal|gaussian|walk|mestimation)(?:\.\w+)+)`", text)
    assert len(names) > 30 and all(pkgutil.resolve_name(f"rarelib.{name}") for name in names)


@pytest.mark.parametrize("page", ["README.md", "docs/real-models.md"])
def test_the_examples_print_their_comments(page, root, capsys):
    code = "".join(re.findall(r"```python\n(.*?)```", (root / page).read_text(encoding="utf-8"), re.DOTALL))
    exec(code, {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"print\(.*  # (.*)", code)


def test_the_readmes_headlines_are_those_of_the_committed_results(root):
    readme = " ".join((root / "README.md").read_text(encoding="utf-8").split())
    card = pd.read_csv(root / "figures/scorecard.csv").query("check == 'published' and field != 'wnrv'")
    counts = card.groupby([card["field"] == "estimate", "settings"])["verdict"].value_counts()
    estimates, bars = counts[True, "printed"], counts[False, "printed"]
    assert (
        f"Of {estimates.sum()} estimates with printed settings, {estimates['reproduced']} are reproduced, "
        f"{estimates['differs']} differ by a cut-off last digit, and {estimates['not comparable']} are"
        in readme
    )
    fitted = counts[:, "reconstructed", "fitted"]
    assert f"the {fitted[True]} estimates and {fitted[False]} error bars" in readme
    assert f"Of {bars.sum()} with printed settings, {bars['reproduced']} is" in readme
    theirs = card.query("field == 'estimate' and method == 'm_estimator'")
    worst = (theirs["published"].astype(float) / theirs["truth"] - 1).abs().max()
    assert f"All {len(theirs)} M-estimates are within {100 * worst:.1f} %" in readme and worst < 0.003

    audit = pd.read_csv(root / "figures/audit_totals.csv").iloc[0]
    assert f"{audit['runs']:,} runs, {audit['all cover %']:.0f} %" in readme
    assert f"{audit['reliable cover %']:.0f} % of those" in readme


def test_the_readme_quotes_the_race_with_its_losses(root):
    readme = " ".join((root / "README.md").read_text(encoding="utf-8").split())
    (_, fine), (_, rough) = pd.read_csv(root / "figures/auto_gain.csv").groupby("target")
    gain, floor = fine["wnrv_gain"], (fine["paper_seconds_spent"] / fine["auto_seconds"]).median()
    for words in (
        f"on {len(fine)} rows of their tables. To an error of 0.1 %, its median gain is {gain.median():.0f} times",
        f"on {fine['extrapolated'].sum()} rows, and is {floor:.0f} if",
        f"loses on {sum(gain < 1)} rows, at worst by {1 / gain.min():.0f} times",
        f"median gain is {rough['wnrv_gain'].median():.1f} times, and it loses on {sum(rough['wnrv_gain'] < 1)} ",
    ):
        assert words in readme


def test_the_readme_quotes_the_recorded_audit_and_its_worst_family(root):
    readme = " ".join((root / "README.md").read_text(encoding="utf-8").split())
    audit = pd.read_csv(root / "rarelib/compendium/data/audit.csv")
    runs, rates = audit["runs"].sum(), 100 * audit["missed"] / audit["runs"]
    assert f"On {len(audit)} families" in readme and f"{rates.max():.1f} % in the worst family" in readme
    assert f"{100 * audit['missed'].sum() / runs:.1f} % of {runs:,} runs" in readme
    assert f"worst reliable run was {audit['worst_errors_off'].max():.1f} errors off" in readme
    assert pd.read_csv(root / "figures/audit_families.csv")["missed"].tolist() == audit["missed"].tolist()
