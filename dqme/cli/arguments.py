"""The options of the command line."""

import argparse
import ast
import math
import re
from typing import Any

from dqme import __version__

BUILT_IN = ("spin-boson", "anderson", "exciton-dimer", "double-anderson")
METHODS = ("lcu", "dilated", "reset", "auto", "variational", "qite", "qsvt")


def _assignment(text: str) -> tuple[str, Any]:
    name, _, value = text.partition("=")
    if re.fullmatch(r"[-+]?\d+,\d+(e[-+]?\d+)?", value.strip(), re.IGNORECASE):
        raise argparse.ArgumentTypeError(
            f"{text!r} has a decimal comma: write {text.replace(',', '.')}, "
            f"or {name}=[{value}] for a list"
        )
    try:
        return name.strip(), ast.literal_eval(value.strip())
    except (ValueError, SyntaxError, TypeError):
        raise argparse.ArgumentTypeError(
            f"must be NAME=VALUE, with a number or a list as the value, but is {text!r}"
        ) from None


def _positive(text: str) -> float:
    try:
        if 0 < (value := float(text)) < math.inf:
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a positive number, but is {text!r}")


def _count(text: str) -> int:
    if not (value := _positive(text)).is_integer():
        raise argparse.ArgumentTypeError(f"must be a whole number, but is {text!r}")
    return int(value)


def _model_options() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument(
        "model", help=f"one of {', '.join(BUILT_IN)}, or a Python file that defines a dqme.Model"
    )
    add = parser.add_argument_group("model and encoding").add_argument
    add(
        "--set",
        type=_assignment,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="give a value to a parameter or a symbol of the model; may be repeated",
    )
    add("--n-max", type=_count, metavar="N", help="the most quanta in a bosonic dissipaton")
    add("--tol", type=_positive, help="the error allowed, in place of the model's truncation")
    add("--boson-code", choices=("binary", "gray", "unary"), default="binary")
    add("--fermion-code", choices=("jordan-wigner", "bravyi-kitaev"), default="jordan-wigner")
    return parser


def _circuit_options() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(add_help=False)
    group = parser.add_argument_group("circuit")
    add = group.add_argument
    length = group.add_mutually_exclusive_group().add_argument
    add(
        "--method",
        choices=METHODS,
        default="lcu",
        help="the paper's step (default), a post-selected one that succeeds more often, one with "
        "resets that always does, the cheapest with resets for --tol (auto), or one of the paper's "
        "other propagators",
    )
    length("--until", type=_positive, metavar="T", help="the last time, in place of the model's")
    length("--steps", type=_count, metavar="N", help="the number of time steps")
    add("--dt", type=_positive, help="the time step")
    add("--epsilon", type=_positive, help="the angle of the LCU step")
    add("--order", type=int, choices=(1, 2), help="of the LCU step's product formula (default 2)")
    add("--modes", type=_count, metavar="N", help="the pseudomodes of each bath, with resets")
    return parser


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of all commands."""
    parser = argparse.ArgumentParser(
        prog="dqme", description="Non-Markovian open quantum dynamics by DQME-SQ."
    )
    parser.add_argument("--version", action="version", version=f"dqme {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    model = _model_options()
    circuit = _circuit_options()

    def command(name: str, text: str, *parents: argparse.ArgumentParser) -> Any:
        return commands.add_parser(name, help=text, description=text, parents=parents).add_argument

    add = command("run", "solve classically and on Aer, and write a CSV and a plot", model, circuit)
    add("-o", "--output", metavar="PATH", help="the CSV file or its folder; the PNG goes beside it")
    add(
        "--backend",
        choices=("both", "sparse", "mps", "circuit"),
        default="both",
        help="the sparse solver, the MPS solver, the circuit, or a solver and the circuit",
    )
    add("--time-limit", type=_positive, metavar="SECONDS", help="for the classical solver")
    add("--depth", type=_count, metavar="N", help="the most dissipatons in all (sparse only)")
    add(
        "--bond-dim",
        "--rank",
        type=_count,
        metavar="N",
        help="the largest bond dimension of the MPS",
    )
    add("--shots", type=_count, metavar="N", help="sample the circuit at its last time")
    add("--seed", type=int, help="for the sampling")

    add = command("pauli", "print the Pauli Hamiltonian", model)
    add("-o", "--output", metavar="PATH", help="save it as JSON instead")
    add("--compare", action="store_true", help="print what each encoding costs instead")

    add = command("qasm", "export the circuit as OpenQASM", model, circuit)
    add("-o", "--output", metavar="PATH", help="the file; by default standard output")
    add("--version", type=int, choices=(2, 3), default=3, help="of OpenQASM (default 3)")
    add("--self-contained", action="store_true", help="include no file, for Braket or PennyLane")

    add = command("resources", "count the qubits, gates and shots of the circuit", model, circuit)
    add("--error", type=_positive, default=0.01, help="the standard error wanted (default 0.01)")
    add("--clifford-t", action="store_true", help="count the T and Toffoli gates too")
    add("--time-limit", type=_positive, metavar="SECONDS", help="for each method of --compare")
    add("--compare", action="store_true", help="show all methods side by side, with their errors")
    add(
        "--skip",
        choices=METHODS,
        action="append",
        default=[],
        metavar="METHOD",
        help="leave a method out of --compare; may be repeated",
    )
    return parser
