"""Run random problems with known answers, and report by family how often `reliable` misleads."""

import argparse
import math
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import pandas as pd
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from audit import verdict
from audit.families import FAMILIES
from audit.family import MUST_ANSWER, Family, run_model
from rarelib.core.run import count_cores


def parser() -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(prog="python -m audit", description=__doc__)
    options.add_argument("names", nargs="*", help="parts of the names of families or groups (default: all)")
    options.add_argument("--list", action="store_true", help="describe the families, and run nothing")
    options.add_argument("--seed", type=int, default=0, help="another seed gives other models")
    options.add_argument("--scale", type=float, default=1.0, help="multiplies each family's count of models")
    options.add_argument("--repeats", type=int, default=4, help="runs of each model")
    options.add_argument("--jobs", type=int, default=count_cores(), help="processes")
    options.add_argument("--out", type=Path, default=Path("output/audit"), help="folder for the two tables")
    return options


def chosen(names: list[str]) -> list[Family]:
    """Return the families that any of the names matches, group by group."""
    families = sorted(FAMILIES.values(), key=lambda one: list(MUST_ANSWER).index(one.group))
    for name in names:
        if not any(name in one.name or name in one.group for one in families):
            raise ValueError(f"no family or group matches {name!r}; --list shows them")
    return [one for one in families if any(name in one.name or name in one.group for name in names or [""])]


def _settle() -> None:
    """The processes fill the cores, and one progress bar serves them all."""
    threadpool_limits(1)
    os.environ["RARELIB_PROGRESS"] = "0"


def run(families: list[Family], seed: int, scale: float, repeats: int, jobs: int) -> pd.DataFrame:
    """Return every run, scored."""
    tasks = [(one.name, seed, model) for one in families for model in range(math.ceil(scale * one.models))]
    with ProcessPoolExecutor(jobs, initializer=_settle) as pool:
        results = pool.map(partial(run_model, repeats=repeats), *zip(*tasks, strict=True))
        rows = [row for rows in tqdm(results, total=len(tasks), unit="model", disable=None) for row in rows]
    return verdict.score(pd.DataFrame(rows))


def show(table: pd.DataFrame) -> None:
    shown = table[["family", "runs"]].assign(
        **{f"{name} %": 100 * table[name] / table["runs"] for name in ("answered", "missed", "allowed")},
        **{"median off": table["median_errors_off"], "worst off": table["worst_errors_off"].clip(upper=9999)},
        width=table["width"],
        seconds=table["seconds"],
        fails=table["fails"],
    )
    print(shown.to_string(index=False, float_format="{:.2f}".format))
    worst = shown.loc[shown["missed %"].idxmax()]
    print(
        f"\n{table['runs'].sum():,} runs. Reliable and missed: {table['missed'].sum() / table['runs'].sum():.1%} "
        f"on average, and {worst['missed %']:.1f}% in the worst family, {worst['family']}. "
        f"Families that fail a target: {(table['fails'] != '').sum()} of {len(table)}."
    )


def main(arguments: list[str] | None = None) -> int:
    options = parser()
    args = options.parse_args(arguments)
    if args.seed < 0 or not 0 < args.scale < math.inf or min(args.repeats, args.jobs) < 1:
        options.error("--seed must be at least 0, and --scale, --repeats and --jobs must be positive")
    try:
        families = chosen(args.names)
    except ValueError as error:
        options.error(str(error))
    if args.list:
        for one in families:
            print(f"{one.group}: {one.name}: {(one.draw.__doc__ or '').splitlines()[0]}")
        return 0
    args.out.mkdir(parents=True, exist_ok=True)
    runs = run(families, args.seed, args.scale, args.repeats, args.jobs)
    table = verdict.by_family(runs)
    runs.to_csv(args.out / "runs.csv", index=False)
    table.assign(seed=args.seed).to_csv(args.out / "families.csv", index=False, float_format="%.3g")
    show(table)
    return int((table["fails"] != "").any())


if __name__ == "__main__":
    sys.exit(main())
