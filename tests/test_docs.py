"""The README and the docs say what is so."""

import pkgutil
import re

import pandas as pd


def test_links_lead_somewhere(root):
    for page in [root / "README.md", *root.glob("docs/*.md"), *root.glob("notebooks/*.py")]:
        for target in re.findall(r"\]\(([\w./-]+\.\w+)(?:#[\w-]+)?\)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_design_page_names_functions_that_exist(root):
    text = (root / "docs/design.md").read_text(encoding="utf-8")
    names = re.findall(r"`((?:core|lognormal|gaussian|walk|mestimation)(?:\.\w+)+)`", text)
    assert len(names) > 30 and all(pkgutil.resolve_name(f"rarelib.{name}") for name in names)


def test_the_readmes_example_prints_its_comments(root, capsys):
    code = re.search(r"```python\n(.*?)```", (root / "README.md").read_text(encoding="utf-8"), re.DOTALL)[1]
    exec(code, {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"print\(.*  # (.*)", code)


def test_the_readmes_headlines_are_those_of_the_committed_results(root):
    readme = " ".join((root / "README.md").read_text(encoding="utf-8").split())
    counts = (
        pd.read_csv(root / "figures/scorecard.csv").query("check == 'published'")["verdict"].value_counts()
    )
    audit = pd.read_csv(root / "figures/audit_totals.csv").iloc[0]
    assert f"Of {counts.sum()} published numbers, {counts['reproduced']} are reproduced" in readme
    assert (
        f"{counts['differs']} differ" in readme and f"{counts['not comparable']} cannot be compared" in readme
    )
    assert f"{audit['runs']:,} runs, {audit['all cover %']:.0f} %" in readme
    assert f"{audit['reliable cover %']:.0f} % of those" in readme


def test_the_readme_quotes_the_recorded_audit_and_its_worst_family(root):
    readme = " ".join((root / "README.md").read_text(encoding="utf-8").split())
    audit = pd.read_csv(root / "rarelib/compendium/data/audit.csv")
    runs, rates = audit["runs"].sum(), 100 * audit["missed"] / audit["runs"]
    assert f"On {len(audit)} families" in readme and f"{rates.max():.1f} % in the worst family" in readme
    assert f"{100 * audit['missed'].sum() / runs:.1f} % of {runs:,} runs" in readme
    assert pd.read_csv(root / "figures/audit_families.csv")["missed"].tolist() == audit["missed"].tolist()
