"""The `dqme` command."""

import io
import os
import sys
import warnings
from collections.abc import Sequence

from dqme.cli.arguments import build_parser

# The cures that the library's messages name, as they are typed here.
_OPTIONS = {
    "`.subs({symbol: value})`": "--set NAME=VALUE",
    "`dilated_trotter`": "--method dilated",
    "`version=3`": "--version 3",
    "`.bind`": "--set",
    "`bind`": "--set",
    "`time_limit`": "--time-limit",
    "`tol`": "--tol",
    "`depth`": "--depth",
}


def _report(kind: str, message: object) -> None:
    text = str(message) or type(message).__name__
    for call, option in _OPTIONS.items():
        text = text.replace(call, option)
    print(f"dqme: {kind}: {text}", file=sys.stderr)


def _show_warning(message: Warning | str, *details: object, **named: object) -> None:
    _report("warning", message)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # not every console can show ρ
    options = build_parser().parse_args(argv)
    try:
        from dqme.cli import commands  # only now, so that --help is instant
        from dqme.cli.outputs import recording_reads

        with warnings.catch_warnings(), recording_reads():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = _show_warning
            getattr(commands, options.command)(options)
            sys.stdout.flush()
    except BrokenPipeError:  # a reader such as `head` has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ValueError, TypeError, OSError, ArithmeticError, MemoryError, RuntimeError) as error:
        _report("error", error)
        return 1
    except KeyboardInterrupt:
        print("dqme: interrupted", file=sys.stderr)
        return 130
    return 0
