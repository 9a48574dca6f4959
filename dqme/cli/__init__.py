"""The `dqme` command."""

import io
import os
import sys
import warnings
from collections.abc import Sequence

from dqme.cli.arguments import build_parser


def _show_warning(message: Warning | str, *details: object, **named: object) -> None:
    print(f"dqme: warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # not every console can show ρ
    options = build_parser().parse_args(argv)
    try:
        from dqme.cli import commands  # only now, so that --help is instant

        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = _show_warning
            getattr(commands, options.command)(options)
            sys.stdout.flush()
    except BrokenPipeError:  # a reader such as `head` has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ValueError, TypeError, OSError, ArithmeticError, MemoryError) as error:
        print(f"dqme: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("dqme: interrupted", file=sys.stderr)
        return 130
    return 0
