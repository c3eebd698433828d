"""`python -m rarelib` is the `rarelib` command."""

from rarelib.compendium.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
