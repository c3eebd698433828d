"""`make refresh`: rewrite a checkout's executed notebooks and ``figures/``, with no noise in the diff.

Timings differ from run to run, so a file whose only change is its timings is left as it is.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

from rarelib.compendium.batch.job import LIBRARY
from rarelib.compendium.batch.manifest import Manifest
from rarelib.compendium.batch.schedule import run_batch
from rarelib.compendium.batch.source import plan
from rarelib.compendium.catalogue import all_notebooks, find_notebook, latest_edit, script_of
from rarelib.compendium.cli import Parser, guarded
from rarelib.compendium.refresh.rewrite import refresh_figures, refresh_gallery, refresh_notebook

PROFILES = {"notebooks": "quick", "figures": "paper"}


def _usable(out: Path, sources: Sequence[Path], profile: str) -> Manifest:
    """The manifest of ``out``, if it holds a run of each source at ``profile`` and with no other override."""
    run = Manifest(out)
    for source in sources:
        entry = run.runs.get(source.stem, {})
        if entry.get("parameters") != {"profile": profile} or entry.get("aside") or not entry["fingerprint"]:
            raise ValueError(f"{out} has no run of {source.stem} at the {profile} profile with its defaults")
    return run


def refresh(args: argparse.Namespace) -> int:
    """Run what is needed, and write the files only if every notebook of that part succeeded."""
    if not (LIBRARY.parent / "pyproject.toml").exists():
        raise ValueError("refreshing needs a checkout of rarelib, installed in editable mode")
    if args.source and not args.only:
        raise ValueError("--from needs --only: notebooks come from a quick run, and figures from a paper run")
    sources = [script_of(find_notebook(name)) for name in args.notebooks] or all_notebooks()
    for source in sources if args.only != "figures" else ():
        if (edited := latest_edit(source)) not in (None, source):
            advice = "keep them with `jupytext --sync`, or delete it"
            raise ValueError(f"{edited} has edits that {source.name} lacks; {advice}")
    for part in [args.only] if args.only else PROFILES:
        out = args.source or LIBRARY.parent / "output" / "refresh" / PROFILES[part]
        if not args.source:
            jobs = plan(list(map(str, sources)), PROFILES[part], {})
            if code := run_batch(jobs, out, force=args.new_timings):
                return code
        run = _usable(out, sources, PROFILES[part])
        if part == "notebooks":
            for source in sources:
                refresh_notebook(source, run, args.new_timings)
        else:
            refresh_figures(sources, run, LIBRARY.parent / "figures", args.new_timings)
            refresh_gallery(LIBRARY.parent / "figures")
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    """The command line behind ``make refresh ARGS='...'``."""
    parser = Parser(prog="python -m rarelib.compendium.refresh", description=__doc__)
    add = parser.add_argument
    add("notebooks", nargs="*", metavar="NOTEBOOK", help="name or number (default: all)")
    about = "only the notebooks (quick profile), or only figures/ (paper profile)"
    add("--only", choices=PROFILES, help=about)
    about = "take the results of `rarelib reproduce` from DIR"
    add("--from", dest="source", type=Path, metavar="DIR", help=about)
    add("--new-timings", action="store_true", help="replace timings even where nothing else has changed")
    return guarded(refresh, parser.parse_args(argv))


if __name__ == "__main__":
    raise SystemExit(main())
