"""The `rarelib` command.

`reproduce`, `verify`, `sweep` and `estimate` have a file each, and `shared` has what they have in common. Each
imports what it needs only when it runs.
"""

from collections.abc import Sequence
from importlib import metadata

from rarelib.compendium.cli import estimate, reproduce, sweep, verify
from rarelib.compendium.cli.shared import Parser, guarded

COMMANDS = {"reproduce": reproduce, "verify": verify, "sweep": sweep, "estimate": estimate}


def make_parser() -> Parser:
    """The parser of the whole command line."""
    parser = Parser(
        prog="rarelib",
        description="Rare-event Monte Carlo: rerun the papers, check them, or solve a problem of your own.",
        epilog="examples:\n" + "".join(command.EXAMPLES for command in COMMANDS.values()),
    )
    parser.add_argument("--version", action="version", version=f"rarelib {metadata.version('rarelib')}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name, command in COMMANDS.items():
        summary, examples = command.SUMMARY, f"examples:\n{command.EXAMPLES}"
        subparser = subparsers.add_parser(name, help=summary, description=summary, epilog=examples)
        subparser.set_defaults(handler=command.run)
        command.add_arguments(subparser)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The exit code is 0, 1 for a failed run or check, 2 for bad input, 130 if interrupted."""
    parser = make_parser()
    args = parser.parse_args(argv)
    if "handler" not in args:
        parser.print_help()
        return 2
    return guarded(args.handler, args)
