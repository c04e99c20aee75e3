"""The commands and their options. Nothing heavy is imported here, so help answers at once."""

import argparse
from typing import Any, NoReturn

from qjax._messages import unknown
from qjax._version import __version__

_EXAMPLES = """examples:
  qjax models resource.signals
  qjax eval erlang_b load=90 servers=100
  qjax sweep scenario.toml -o results.csv --plot results.png
  qjax design plan.toml --points cells.xlsx -o answers.xlsx"""
_FORMATS = ".csv, .tsv, .xlsx, .parquet, .json, .nc or .zarr"


class _Parser(argparse.ArgumentParser):
    """A parser whose mistakes take one line."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"qjax: error: {message} (see `{self.prog} --help`)\n")


class Location(str):
    """A path as it was typed. `main` checks it and makes it a `Path`."""


def whole_number(text: str) -> int:
    """Return a count, which may be written as `1e6`."""
    number = float(text)
    if not number.is_integer():
        raise ValueError(text)
    return int(number)


def _points_options(command: argparse.ArgumentParser) -> None:
    """Add the options that name and describe a points file."""
    add = command.add_argument_group("a table of points").add_argument
    add("--points", metavar="FILE", type=Location, help="a CSV, TSV, xlsx, ods or Parquet file, a point a row")
    add("--column", metavar="KEY=HEADER", action="append", default=[], help="the header of the column that holds a key")
    add("--skip-bad-rows", action="store_true", help="compute the other rows, and keep the bad ones with their reason")
    add("--encoding", metavar="NAME", help="its code page, such as cp1251")
    add("--decimal", choices=("point", "comma"), help="its decimal mark, where that cannot be told")
    add("--durations", choices=("mm:ss", "hh:mm"), help="what a duration such as 4:00 means")
    add("--sheet", metavar="NAME", help="the worksheet that holds the points")


def _commands(parser: argparse.ArgumentParser) -> dict[str, argparse.ArgumentParser]:
    """Add every subcommand, and return their parsers by name."""
    commands = parser.add_subparsers(title="commands", dest="command", metavar="COMMAND")

    def command(name: str, module: str, summary: str, **style: Any) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.", **style)
        added.set_defaults(module=module)
        shared = added.add_argument_group("options of every command")
        shared.add_argument(
            "--plugin", metavar="FILE.py", action="append", default=[], help="import this file first, for its models"
        )
        shared.add_argument("--no-cache", action="store_true", help="do not keep or reuse compiled code")
        shared.add_argument(
            "--device", choices=("auto", "cpu", "gpu"), default="auto", help="by default, the faster for the work"
        )
        return added

    def on_scenario(name: str, summary: str, output: str) -> argparse.ArgumentParser:
        added = command(name, name, summary)
        added.add_argument(
            "scenario", metavar="SCENARIO", type=Location, help="a TOML file that names a model and inputs"
        )
        added.add_argument("-o", "--output", metavar="OUT", type=Location, help=output)
        added.add_argument("--plot", metavar="FIGURE", type=Location, help="draw the results to a .png, .svg or .pdf")
        return added

    sweep = on_scenario(
        "sweep",
        "evaluate a model over a grid or a table of points",
        f"write the results to a {_FORMATS}; the same command resumes a .zarr",
    )
    sweep.add_argument(
        "--plot-as", choices=("curves", "heatmap"), help="how to draw two axes; curves if one has at most 6 values"
    )
    _points_options(sweep)
    sweep.add_argument("--scheduler", metavar="ADDRESS", help="run on the Dask cluster with this scheduler")
    sweep.add_argument("--dtype", choices=("float64", "float32"), default="float64", help="float64 by default")
    sweep.add_argument("--chunk-size", metavar="N", type=whole_number, help="the most points in one unit of work")

    single = command(
        "eval",
        "evaluate",
        "evaluate a model at one point",
        epilog="Values are numbers (load=90), lists (loads=[30,10]) or laws ('demand=Geometric(mean=4)').",
    )
    single.add_argument("model", metavar="MODEL", help="a name from `qjax models`")
    single.add_argument("values", metavar="name=value", nargs="*", help="the model's arguments")
    single.add_argument("--json", action="store_true", help="print every result in full, as JSON")
    single.add_argument("-o", "--output", metavar="OUT", type=Location, help=f"write the results to a {_FORMATS}")

    listing = command("models", "catalogue", "list the models, or describe one")
    listing.add_argument("model", metavar="MODEL", nargs="?", help="a model, or a family such as `resource`")

    _points_options(
        on_scenario("design", "find the best sizes or policy under limits", f"write the answer to a {_FORMATS}")
    )
    simulate = on_scenario("simulate", "compare a model with a simulation", f"write the comparison to a {_FORMATS}")
    simulate.add_argument("--events", metavar="N", type=whole_number, help="events in each replication")
    simulate.add_argument("--replications", metavar="N", type=whole_number, help="independent runs")
    simulate.add_argument("--seed", metavar="N", type=whole_number, help="seed of the random numbers")

    check = command("check", "check", "compare the default device with the CPU, and time it")
    check.add_argument("models", metavar="MODEL", nargs="*", help="models or families to check; all by default")
    check.add_argument("--dtype", choices=("float64", "float32"), default="float64", help="float64 by default")
    check.add_argument("--no-sweeps", action="store_true", help="leave out the timed sweeps")
    return dict(commands.choices)


def parse(argv: list[str]) -> argparse.Namespace:
    """Return the parsed command line. Exits after help, the version or a mistake."""
    parser = _Parser(
        prog="qjax",
        description="Teletraffic and queueing models, evaluated over many points at once.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"qjax {__version__}")
    commands = _commands(parser)
    if not argv:
        parser.print_help()
        parser.exit(2)
    if not argv[0].startswith("-") and argv[0] not in commands:
        parser.error(unknown("command", argv[0], commands))
    args, rest = parser.parse_known_args(argv)
    chosen = commands.get(args.command, parser)
    for word in rest:
        if word.startswith("-"):
            chosen.error(unknown("option", word.partition("=")[0], chosen._option_string_actions))
        if args.command != "eval":
            chosen.error(f"unexpected argument {word!r}")
        args.values.append(word)  # values that follow an option
    if args.command is None:
        parser.error("a command is needed")
    return args
