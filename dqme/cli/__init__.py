"""The `dqme` command."""

import io
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence

from dqme.cli.arguments import build_parser

_REFUSALS = (
    ArithmeticError,
    ImportError,
    MemoryError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)
# The cures that the library's messages name, as they are typed here.
_OPTIONS = {
    "`.subs({symbol: value})`": "--set NAME=VALUE",
    "`dilated_trotter`": "--method dilated",
    "`reset_trotter`": "--method reset",
    '`method="mps"`': "--backend mps",
    "`rank`": "--bond-dim",
    "`bond_dim`": "--bond-dim",
    "`version=3`": "--version 3",
    "`.bind`": "--set",
    "`bind`": "--set",
    "`time_limit`": "--time-limit",
    "`tol`": "--tol",
    "`depth`": "--depth",
}
_INTERRUPTED = 130  # the exit status that shells give to Ctrl-C


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # not every console can show ρ
    options = build_parser().parse_args(argv)
    options.comm = None
    try:
        _execute(options)
    except BrokenPipeError:  # a reader such as `head` has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except _REFUSALS as error:
        _report(options, "error", error)
        return 1
    except KeyboardInterrupt:
        print("dqme: interrupted", file=sys.stderr)
        return _INTERRUPTED
    return 0


def _execute(options: Namespace) -> None:
    # Only now, so that --help is instant.
    from dqme._support.ranks import launched_world, together
    from dqme.cli import commands
    from dqme.cli.outputs import recording_reads

    options.comm = launched_world() if options.command == "run" else None
    if options.comm is not None and options.backend != "sparse":
        raise ValueError("several ranks can only share the sparse solver: give --backend sparse")
    with together(options.comm), warnings.catch_warnings(), recording_reads():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_, **__: _report(options, "warning", message)
        getattr(commands, options.command)(options)
        sys.stdout.flush()


def _report(options: Namespace, kind: str, message: object) -> None:
    """Print a message. Under `mpiexec` every rank has it, and the first one speaks for all."""
    text = str(message) or type(message).__name__
    for call, option in _OPTIONS.items():
        text = text.replace(call, option)
    if options.comm is None or options.comm.rank == 0:
        print(f"dqme: {kind}: {text}", file=sys.stderr)
