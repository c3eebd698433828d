"""Set every published number beside ours and the truth, and check our own results too."""

import ast
import math
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd

from rarelib.compendium import catalogue, csv_tables, papers
from rarelib.compendium.lab import records, tables
from rarelib.compendium.scorecard import verdicts
from rarelib.compendium.scorecard.rule import Row, Rule
from rarelib.compendium.scorecard.verdicts import (
    CONFIRMED,
    DIFFERS,
    FAILURES,
    MISSING,
    NOT_COMPARABLE,
    REPRODUCED,
    UNEXPLAINED,
    Finding,
)

KEYS = ("gamma", "rho", "method", "quantity")
_ABOUT = ("notebook", "table", *KEYS, "field", "published")
COLUMNS = ("check", *_ABOUT, "ours", "truth", "difference", "allowed", "verdict", "explanation")
CHECKS = {
    "published": "Published numbers",
    "claim": "Claims in words",
    "erratum": "Errata",
    "truth": "Our estimates against the truth",
    "reference": "Our true values against the reference",
    "result": "Tables and figures made",
}
VERDICTS = (REPRODUCED, CONFIRMED, DIFFERS, NOT_COMPARABLE, UNEXPLAINED, MISSING)

_NUMBERS = ("gamma", "rho", "estimate", "log_estimate", "rel_error", "n", "seconds")
_TRUTH = ("truth", "log_truth", "truth_rel_error")
_OPTIONAL = ("dof", "variance_ess", "tail_index", "slides_rel_error")
_TIDY = {"method", "quantity", "reliable", *_NUMBERS, *_TRUTH}


def verify(folder: Path) -> int:
    """Write ``scorecard.csv`` beside the tables in `folder`, print its summary, and return an exit status.

    `folder` is an output folder of ``rarelib reproduce``, or the repository's ``figures``. The status is 1
    if a difference is unexplained or something is missing, and otherwise 0.
    """
    card = score(folder)
    path = save(card, folder)
    for title, counts in summary(card).items():
        print(f"{title}: {counts}")
    failed = problems(card)
    for line in failed[:30]:
        print(f"  {line}")
    if len(failed) > 30:
        print(f"  and {len(failed) - 30} more")
    print(f"{'FAILED' if failed else 'Passed'}. Every comparison is in {path}")
    return int(bool(failed))


def locate(folder: Path) -> tuple[Path, list[records.Record]]:
    """Return the folder that holds the tables and figures, and the records of the runs that made them."""
    if not folder.is_dir():
        raise ValueError(f"there is no folder {folder}; run 'rarelib reproduce --out {folder}' first")
    if (folder / "figures").is_dir():
        return folder / "figures", records.load(folder) or records.load(folder / "figures")
    return folder, records.load(folder) or records.load(folder.resolve().parent)


def score(folder: Path) -> pd.DataFrame:
    """Return the scorecard of a folder of results, with a row per comparison."""
    figures, runs = locate(Path(folder))
    owners = papers.RESULTS | {id: run.notebook for run in runs for id in run.items}
    by_name = {run.notebook: run for run in runs}
    rows: list[Row] = []
    found = {}
    for id, notebook in owners.items():
        finding, table = _load(figures, id, by_name.get(notebook))
        rows.append(_row("result", {"table": id}, finding))
        if table is not None:
            found[id] = table
    as_printed = {id: table for id, table in found.items() if not by_name[owners[id]].changed_settings}

    rule = Rule(len(papers.published()) + len(papers.reference()) + sum(map(len, found.values())))
    rows = [
        *_published(rule, as_printed),
        *_claims(runs),
        *_truth(rule, found),
        *_reference(rule, as_printed),
        *rows,
    ]
    card = pd.DataFrame(rows, columns=list(COLUMNS))
    card["notebook"] = [row.get("notebook") or owners[row["table"]] for row in rows]
    return card


def save(card: pd.DataFrame, folder: Path) -> Path:
    """Write a scorecard beside the tables of `folder`, to seven digits, and return its path."""
    path = locate(Path(folder))[0] / "scorecard.csv"
    digits = {"ours": 7, "truth": 7, "difference": 3, "allowed": 3}
    short = {name: [float(f"{value:.{count}g}") for value in card[name]] for name, count in digits.items()}
    csv_tables.write_csv(card.assign(**short), path)
    return path


def summary(card: pd.DataFrame) -> dict[str, str]:
    """Count the verdicts of each kind of check, in words."""
    lines = {}
    for check, title in CHECKS.items():
        counts = card.loc[card["check"] == check, "verdict"].value_counts()
        if len(counts):
            lines[title] = ", ".join(
                f"{counts[verdict]} {verdict}" for verdict in VERDICTS if verdict in counts
            )
    return lines


def problems(card: pd.DataFrame) -> list[str]:
    """Describe each failure in a line. A table that is missing is named once, not for each of its numbers."""
    failed = card[card["verdict"].isin(FAILURES)]
    absent = failed.loc[failed["check"] == "result", "table"]
    failed = failed[(failed["check"] == "result") | ~failed["table"].isin(absent)]
    rows = failed.sort_values("verdict", ascending=False, kind="stable").to_dict("records")
    return [f"{row['verdict']}: {place(row)}. {row['explanation']}" for row in rows]


def place(row: Row) -> str:
    """Name the number or the claim that a row of the scorecard is about."""
    symbols = {"gamma": "γ", "rho": "ρ"}
    at = [f"{symbol} = {row[name]:g}" for name, symbol in symbols.items() if not pd.isna(row[name])]
    table = row["notebook"] if pd.isna(row["table"]) else row["table"]
    return ", ".join(part for part in (table, row["method"], row["field"], *at) if isinstance(part, str))


def _row(check: str, about: Row, finding: Finding) -> dict[str, Any]:
    return {**{name: about[name] for name in _ABOUT if name in about}, "check": check, **asdict(finding)}


def _load(figures: Path, id: str, run: records.Record | None) -> tuple[Finding, pd.DataFrame | None]:
    """Say whether a result is all there, and read it if it is a tidy table."""
    if run is None or id not in run.items:
        return Finding(MISSING, f"Run the notebook {papers.RESULTS[id]}."), None
    files = run.items[id].files
    if lost := [
        name for name in files if not (figures / name).is_file() or not (figures / name).stat().st_size
    ]:
        return Finding(MISSING, f"There is no {lost[0]}. Run the notebook {run.notebook}."), None
    finding = Finding(CONFIRMED)
    if run.changed_settings and id in papers.RESULTS:
        changed = ", ".join(run.changed_settings)
        finding = Finding(MISSING, f"The run changed {changed}, so it is not the paper's experiment.")
    if not files[0].endswith(".csv"):
        return finding, None
    try:
        table = csv_tables.read_csv(figures / files[0])
        if len(table) < (rows := run.items[id].rows or 1):
            finding = Finding(MISSING, f"It has {len(table)} rows, and the notebook wrote {rows}.")
        if lacking := _TIDY - set(table):
            if len(papers.reference(id)):
                raise ValueError(f"it lacks the column {min(lacking)}")
            return finding, None
        if table["reliable"].dtype != bool:
            raise ValueError("the column reliable must be True or False")
        numeric = [name for name in (*_NUMBERS, *_TRUTH, *_OPTIONAL) if name in table]
        return finding, table.astype(dict.fromkeys(numeric, float))
    except ValueError as error:
        return Finding(UNEXPLAINED, f"Cannot read {files[0]}: {error}."), None


def _find(found: dict[str, pd.DataFrame], about: Row) -> list[Row]:
    if about["table"] not in found:
        return []
    keys = {name: about[name] for name in KEYS if name in about}
    return list(tables.matching(found[about["table"]], keys).to_dict("records"))


def _worst(findings: list[Finding]) -> Finding:
    nothing = Finding(MISSING, "There is no such row from a run with the paper's settings.")
    return max(findings, key=lambda finding: VERDICTS.index(finding.verdict), default=nothing)


def _published(rule: Rule, found: dict[str, pd.DataFrame]) -> Iterator[Row]:
    for _, group in papers.published().groupby(["table", *KEYS], sort=False, dropna=False):
        numbers = group.to_dict("records")
        printed = {number["field"]: number["value"] for number in numbers}
        ours = [row for row in _find(found, numbers[0]) if not verdicts.defect(row)]
        for number in numbers:
            findings = [verdicts.judge_published(rule, number, printed, row) for row in ours]
            yield _row("published", {**number, "published": number["printed"]}, _worst(findings))


def _reference(rule: Rule, found: dict[str, pd.DataFrame]) -> Iterator[Row]:
    for value in papers.reference().to_dict("records"):
        if value["quantity"] == "cdf" and value["table"] in papers.DENSITY_TABLES and not _find(found, value):
            continue
        findings = [verdicts.judge_reference(rule, value, row) for row in _find(found, value)]
        yield _row("reference", value, _worst(findings))


def _truth(rule: Rule, found: dict[str, pd.DataFrame]) -> Iterator[Row]:
    for id, table in found.items():
        for row in table.to_dict("records"):
            has_error_bar = not math.isnan(row["rel_error"]) and row["method"] not in verdicts.BIASED
            if defect := verdicts.defect(row):
                yield _row("truth", {**row, "table": id}, Finding(UNEXPLAINED, defect))
            elif has_error_bar and not math.isnan(row["log_truth"]):
                yield _row("truth", {**row, "table": id}, verdicts.judge_truth(rule, row))


def _claims(runs: list[records.Record]) -> Iterator[Row]:
    for run in runs:
        for id, claim in run.claims.items():
            verdict = (
                NOT_COMPARABLE if run.changed_settings else CONFIRMED if claim.holds is True else UNEXPLAINED
            )
            about = {"notebook": run.notebook, "field": id, "published": claim.statement}
            yield _row(claim.kind, about, Finding(verdict, claim.evidence))
    made = {(run.notebook, id) for run in runs for id in run.claims}
    for notebook, id, kind in expected_claims():
        if (notebook, id) not in made:
            finding = Finding(MISSING, f"Run the notebook {notebook}.")
            yield _row(kind, {"notebook": notebook, "field": id}, finding)


def expected_claims() -> Iterator[tuple[str, str, str]]:
    """Yield the notebook, id and kind of each claim that the notebooks' sources make unconditionally."""
    for source in catalogue.all_notebooks():
        for statement in ast.parse(source.read_bytes()).body:
            match statement:
                case ast.Expr(ast.Call(ast.Attribute(attr="claim"), [ast.Constant(str(id)), *_], keywords)):
                    erratum = any(ast.unparse(keyword) == "kind='erratum'" for keyword in keywords)
                    yield source.stem, id, "erratum" if erratum else "claim"
