"""Rerun an experiment of the papers, and print each figure beside the published one."""

import argparse
import os
import re
import sys
from collections.abc import Callable, Sequence

from papers import EXPERIMENTS
from papers.lab import Experiment, Lab, Options

from torchode._messages import unknown_name

_EXAMPLES = """\
examples:
  python scripts/reproduce.py                    list the experiments
  python scripts/reproduce.py ode2008-table4
  python scripts/reproduce.py gno2de2012-table5 --functions f1 f9 --trials 10 --shift
"""


def _at_least(least: int) -> Callable[[str], int]:
    def read(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"give a whole number from {least} up, not {text!r}")
        return int(text)

    return read


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=__doc__, epilog=_EXAMPLES, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help="an experiment, or a paper for all of its own")
    add("--trials", type=_at_least(1), metavar="N", help="default: the paper's number")
    add("--functions", nargs="+", default=[], metavar="F", help="only these, such as f1 f5")
    add("--shift", action="store_true", help="move each optimum to a random place in its box")
    add("--seed", type=_at_least(0), default=0, help="of the trials and the shifts (default: 0)")
    add("--jobs", type=_at_least(1), default=_cores(), metavar="N", help="default: one per core")
    add("--device", default="cpu", help="such as cuda (default: cpu)")
    add("--data-dir", metavar="DIR", help="the official shifts and matrices of the CEC suites")
    return parser


def _experiments(name: str) -> list[Experiment]:
    key = name.strip().lower().replace("_", "-")
    found = [each for each in EXPERIMENTS if key in (each.name, each.paper)]
    if not found:
        raise unknown_name("experiment", name, [each.name for each in EXPERIMENTS])
    return found


def _function_names(words: Sequence[str]) -> tuple[str, ...]:
    """Accept "f1", "F1" and "1", apart or joined by commas."""
    return tuple(
        "f" + word.removeprefix("f") for word in re.findall(r"[^\s,]+", " ".join(words).lower())
    )


def _list_experiments() -> None:
    width = max(len(each.name) for each in EXPERIMENTS)
    for each in EXPERIMENTS:
        print(f"{each.name:{width}}  {each.title} ({each.trials:,} trials)")


def main(arguments: Sequence[str] | None = None) -> int:
    given = _parser().parse_intermixed_args(arguments)
    if not given.names:
        _list_experiments()
        return 0
    options = Options(
        trials=given.trials,
        functions=_function_names(given.functions),
        shift=given.shift,
        seed=given.seed,
        device=given.device,
        data_dir=given.data_dir,
    )
    try:
        chosen = [each for name in given.names for each in _experiments(name)]
        with Lab(options, given.jobs) as lab:
            for experiment in chosen:
                for block in lab.report(experiment):
                    print(block, end="\n\n", flush=True)
    except (ValueError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
