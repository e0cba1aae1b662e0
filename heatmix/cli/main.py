"""The command: parse the arguments, run, and turn errors into exit statuses."""

import argparse
import os
import re
import signal
import sys
from collections.abc import Sequence
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from itertools import pairwise
from pathlib import Path

import heatmix
from heatmix.cli import examples
from heatmix.errors import HeatmixError, InputError
from heatmix.runtime.failure import launched_rank
from heatmix.runtime.installation import versions

_EPILOGUE = """\
to begin:
  heatmix new rod > rod.toml
  heatmix solve rod.toml --out results

Any command runs under mpirun -n N. The exit status is 0 when done, 2 for bad input, and 3 when
the tolerance was missed or a solver failed."""


class _Versions(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        print(f"heatmix {heatmix.__version__}", flush=True)  # even if the rest cannot be loaded
        print("\n".join(versions()))
        parser.exit()


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="heatmix",
        description="The cheapest heating or cooling that brings a body to a target temperature,\n"
        "with a bound on its error.",
        epilog=_EPILOGUE,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    text = "show the versions of heatmix, DOLFINx, PETSc and MPI"
    parser.add_argument("--version", action=_Versions, nargs=0, help=text)
    parser.set_defaults(out=None, picture=None, animate=False)  # for commands that write nothing
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, on_problem: bool = True) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if on_problem:
            sub.add_argument("file", metavar="FILE", help="a problem file")
            text = "override a key, as in control.epsilon=1e-8; may be repeated"
            sub.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help=text)
            sub.add_argument("--json", action="store_true", help="print one JSON object alone")
        return sub

    simulate = command("simulate", "compute the temperature for known heaters, or for a plan")
    text = "replay the control that was saved in this folder"
    simulate.add_argument("--plan", metavar="DIR", help=text)
    solve = command("solve", "compute a control, and check it")
    reconstruct = command("reconstruct", "find the initial state or heaters' curves from readings")
    study = command("study", "sweep any key or parameter, or measure the errors of grids")
    solving = simulate, solve, reconstruct
    written = dict.fromkeys(solving, "the solution, its picture, curves and fields")
    for sub, files in (written | {study: "the tables and the plot"}).items():
        sub.add_argument("--out", metavar="DIR", help=f"write {files} to this folder")
        text = "the picture's format (png)"
        sub.add_argument("--picture", choices=("png", "pdf"), type=str.lower, help=text)
    for sub in solving:
        sub.add_argument("--animate", action="store_true", help="write a GIF too")
        text = "skip the check, on a fixed grid"
        sub.add_argument("--no-check", action="store_true", help=text)
        sub.add_argument("--petsc", metavar='"OPTIONS"', help="options for PETSc's solver")
    swept = study.add_mutually_exclusive_group()
    for key in ("cells", "steps", "epsilon", "r", "degree"):
        swept.add_argument(f"--{key}", nargs="+", metavar="N", help=f"the values of {key} to sweep")
    text = "any key or parameter, and its values; --KEY V1 V2 ... does the same"
    swept.add_argument("--over", nargs="+", action="append", metavar=("KEY", "VALUE"), help=text)
    formats = ("text", "csv", "latex")
    text = "the table's format (text)"
    study.add_argument("--format", choices=formats, type=str.lower, default="text", help=text)
    command("analyse", "the inf-sup constant and the condition numbers")
    exact = command("exact", "the series solution, for constant coefficients on a box")
    exact.add_argument("--modes", type=int, metavar="N", help="the number of modes on each axis")
    export = command(
        "export", "write a saved solution's control on a grid, as CSV or NPZ", on_problem=False
    )
    export.add_argument("solution", metavar="DIR", help="the folder that --out wrote")
    export.add_argument("output", metavar="FILE", help="the .csv or .npz file to write")
    text = "points on each axis of space (101)"
    export.add_argument("--points", nargs="+", type=int, default=[101], metavar="N", help=text)
    export.add_argument("--times", type=int, default=101, metavar="N", help="points in time (101)")
    export.add_argument("--force", action="store_true", help="replace FILE if it exists")
    new = command(
        "new", "list the examples, or print one as a commented problem file", on_problem=False
    )
    new.add_argument("example", nargs="?", metavar="EXAMPLE", help="its name")
    return parser


def _joined(arguments: Sequence[str]) -> list[str]:
    """Attach the value of --petsc to it, since argparse would take "-ksp_view" for a flag."""
    words = iter(arguments)
    return [f"--petsc={next(words, '')}" if word == "--petsc" else word for word in words]


def _as_sweeps(parser: argparse.ArgumentParser, words: list[str]) -> list[str]:
    """Spell an unknown option with values, such as --horizon 1 2, as --over horizon 1 2."""
    # With a space in front, argparse does not take -1e-3 for an option.
    words = [f" {word}" if re.match(r"-(\.?\d|inf$)", word) else word for word in words]
    unknown, spelled = parser.parse_known_args(words)[1], []
    for word, following in pairwise([*words, "--"]):
        name, equals, value = word.removeprefix("--").partition("=")
        if word.startswith("--") and word in unknown and (equals or following[:1] != "-"):
            spelled += ["--over", name, value] if equals else ["--over", name]
        else:
            spelled.append(word)
    return spelled


def _new(name: str | None) -> int:
    text = examples.text_of(name) if name else examples.listing()
    if not launched_rank():
        sys.stdout.write(text)
        for table in examples.tables_of(text):
            print(f"It needs its table: heatmix new {table} > {table}", file=sys.stderr)
    return 0


def _parsed(argv: Sequence[str]) -> argparse.Namespace:
    """Help and complaints about the arguments are printed by the first rank alone."""
    with ExitStack() as stack:
        if launched_rank():
            nowhere = stack.enter_context(Path(os.devnull).open("w"))
            stack.enter_context(redirect_stdout(nowhere))
            stack.enter_context(redirect_stderr(nowhere))
        parser, words = _parser(), _joined(argv)
        return parser.parse_args(_as_sweeps(parser, words) if words[:1] == ["study"] else words)


def main(argv: Sequence[str] | None = None) -> int:
    # Python would not see Ctrl-C until a factorisation or an MPI call returns.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        arguments = _parsed(sys.argv[1:] if argv is None else argv)
        if arguments.command == "new":
            return _new(arguments.example)
        # Set before NumPy loads, this spares each BLAS the making of threads that would sit idle.
        # conda-forge's OpenBLAS runs on OpenMP, and reads no other variable.
        os.environ.setdefault("OMP_NUM_THREADS", os.environ.get("OPENBLAS_NUM_THREADS", "1"))
        from heatmix.cli.commands import run

        return run(arguments)
    except HeatmixError as error:
        if not launched_rank():
            print(f"heatmix: error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 3
