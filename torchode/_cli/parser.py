"""The command's arguments. Numbers stay text here: the study's own readers check them."""

import argparse
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from torchode import __version__
from torchode._backends.kernels.status import DESCRIPTION
from torchode._messages import unknown_name

DEFAULT_TRIALS = 10

_RUN_EXAMPLES = """examples:
  torchode run rastrigin --dim 10 --method de ode code --trials 50
  torchode run ode2008/f5 --method de ode --shift --plot convergence.png
  torchode run model.py:loss --dim 4 --bounds -5 5 --json
"""
_STUDY_EXAMPLE = """the smallest study file:
  methods = ["de", "ode", "code"]
  functions = ["sphere", "rastrigin"]
  trials = 50
  max_evals = 1e5
  seed = 0

After an interruption or a change to the file, the same command runs only what is missing.
"""


class UsageError(ValueError):
    """The command line itself is wrong."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(
            allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **options
        )
        # By itself argparse takes -1e3 and -5,5 for flags.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf|nan)", re.IGNORECASE)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {self.prog} --help)")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        parsed, extra = super().parse_known_args(args, namespace)
        if flags := [word.partition("=")[0] for word in extra if word.startswith("--")]:
            self.error(str(unknown_name("option", flags[0][:80], self._option_string_actions)))
        return parsed, extra


def parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace | None:
    """The arguments, or None if they asked for help or the version, which is then printed."""
    parser = build_parser()
    try:
        arguments = parser.parse_args(argv)
    except SystemExit:
        return None
    if arguments.command is None:
        parser.print_help()
        return None
    return arguments


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="torchode", description="Thousands of differential-evolution runs in lockstep."
    )
    parser.add_argument(
        "--version", action="version", version=f"torchode {__version__} ({DESCRIPTION})"
    )
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")
    for name, add_arguments, purpose, epilog in (
        ("list", _list, "show the methods, functions and suites", None),
        ("run", _run, "compare methods on one function", _RUN_EXAMPLES),
        ("study", _study, "run methods x functions x trials, and save tables", _STUDY_EXAMPLE),
        ("report", _report, "write a study's tables and plots to DIR/report.html", None),
    ):
        description = f"{purpose[0].upper()}{purpose[1:]}."
        command = commands.add_parser(name, help=purpose, description=description, epilog=epilog)
        add_arguments(command)
        command.add_argument("--traceback", action="store_true", help="show an error in full")
    return parser


def _list(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("what", nargs="?", metavar="WHAT", help="methods, functions, suites, or a suite's name")
    add("--json", action="store_true", help="print JSON")


def _run(parser: argparse.ArgumentParser) -> None:
    switch = argparse.BooleanOptionalAction
    add = parser.add_argument_group("the problem").add_argument
    add("function", metavar="FUNCTION", help="a name from `torchode list`, or file.py:name")
    add("--dim", metavar="D", help="the number of coordinates")
    add("--shift", action="store_true", help="move the minimum away from the centre")
    add("--rotate", action="store_true", help="rotate the coordinates")
    add(
        "--bounds",
        nargs="+",
        action="extend",
        metavar="END",
        help="the lower and upper end: one pair for all coordinates, or a pair for each",
    )
    add("--fmin", metavar="VALUE", help="the least value of your own function, if you know it")
    add(
        "--vectorized",
        action=switch,
        help="whether your function takes a batch; by default found out",
    )
    add("--data-dir", metavar="DIR", help="the official shifts and rotations of a CEC suite")

    search = parser.add_argument_group("the search")
    add = search.add_argument
    add(
        "--method",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="one or several (default: auto)",
    )
    add(
        "--trials",
        default=DEFAULT_TRIALS,
        metavar="N",
        help="runs of each method (default: %(default)s)",
    )
    add("--seed", metavar="N", help="(default: drawn, and shown)")
    add("--max-evals", metavar="N", help="evaluations for each trial (default: 10,000 D)")
    add("--pop-size", metavar="N", help="individuals (default: the method's own)")
    add("--target", metavar="VALUE", help="the value to reach")
    add("--target-error", metavar="E", help="the same, counted from fmin (default: 1e-8)")
    _add_device(search)
    add("--dtype", metavar="TYPE", help="float64 (default) or float32")
    add("--compile", action=switch, help="use torch.compile (default: when it repays)")

    add = parser.add_argument_group("the output").add_argument
    add("--json", action="store_true", help="print JSON instead of a table")
    add("--plot", metavar="FILE", help="save the convergence curves as .png, .svg or .pdf")
    add("--progress", action=switch, help="show a bar (default: for long runs on a terminal)")


def _study(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE.toml", help="the study")
    add("--out", required=True, type=_not_empty, metavar="DIR", help="the folder for the results")
    _add_device(parser)
    add("--scheduler", type=_not_empty, metavar="ADDRESS", help="run on a Dask scheduler's workers")
    add("--overwrite", action="store_true", help="rerun cells that were saved with other settings")
    add(
        "--progress",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="show the progress and the time left",
    )


def _report(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=_not_empty, metavar="DIR", help="a study's --out folder")


def _add_device(parser: Any) -> None:
    parser.add_argument(
        "--device",
        default="auto",
        help="cpu, cuda, cuda:1, mps, ... (default: auto, a GPU if it has the float type)",
    )


def _not_empty(word: str) -> str:
    if not word.strip():  # as from a shell variable that is not set
        raise argparse.ArgumentTypeError("it is empty")
    return word
