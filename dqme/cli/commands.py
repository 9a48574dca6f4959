"""The commands, each a function of the parsed options."""

import io
import sys
from argparse import Namespace

import dqme
from dqme._support.files import atomic_write
from dqme.cli import settings
from dqme.cli.loading import load_model
from dqme.cli.outputs import output_file
from dqme.cli.running import run as run


def pauli(options: Namespace) -> None:
    """Print or save the Pauli Hamiltonian, or compare the encodings."""
    if options.compare and options.output:
        raise ValueError("--compare prints a table, and takes no --output")
    model = load_model(options.model, dict(options.set))
    path = options.output and output_file(options.output)
    if options.compare:
        model = settings.fitted(model, options)
        print(dqme.compare_encodings(model.equation, n_max=settings.cutoff(model, options)))
        return
    encoded = settings.encoded(model, options)
    print(encoded)
    if path:
        encoded.generator.save(output_file(path))
    print(f"wrote {path}" if path else f"\n{encoded.generator.to_text()}")


def qasm(options: Namespace) -> None:
    """Print or save the circuit as OpenQASM."""
    settings.refuse_other_methods_options(options)
    model = settings.timed(load_model(options.model, dict(options.set)), options)
    path = options.output and output_file(options.output)
    program = settings.program(model, options)
    text = program.to_qasm(options.version, self_contained=options.self_contained)
    if not path:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")  # as OpenQASM is, whatever the code page
        print(text, end="")
        return
    with atomic_write(output_file(path)) as file:
        file.write(text.encode())
    print(f"{program}\nwrote {path}")


def resources(options: Namespace) -> None:
    """Print what the circuit costs, or what that of each method does."""
    from dqme.cli.comparison import compare, side_by_side  # only now, as it loads Qiskit

    model = load_model(options.model, dict(options.set))
    if options.compare:
        print(side_by_side(compare(model, options)))
        return
    if options.skip or options.time_limit:
        raise ValueError("--skip and --time-limit have no effect without --compare")
    settings.refuse_other_methods_options(options)
    program = settings.program(settings.timed(model, options), options)
    print(program.resources(error=options.error, clifford_t=options.clifford_t))
