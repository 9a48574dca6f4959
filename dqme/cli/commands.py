"""The commands, each a function of the parsed options."""

from argparse import Namespace

import dqme
from dqme._support.checks import warn
from dqme._support.files import atomic_write
from dqme.cli import settings
from dqme.cli.arguments import METHODS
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
        print(text, end="")
        return
    with atomic_write(output_file(path)) as file:
        file.write(text.encode())
    print(f"{program}\nwrote {path}")


def resources(options: Namespace) -> None:
    """Print what the circuit costs, or what that of each method does."""
    from dqme.backends.circuits.resources import side_by_side

    model = load_model(options.model, dict(options.set))
    if not options.compare:
        settings.refuse_other_methods_options(options)
        program = settings.program(settings.timed(model, options), options)
        print(program.resources(error=options.error))
        return
    if options.steps and not options.dt:  # or each method would reach another time
        options.dt = model.dt or model.times[-1] / options.steps
    columns = {}
    refusals = {}
    for method in METHODS:
        own = Namespace(**vars(options) | {"method": method})
        try:
            program = settings.program(settings.timed(model, own), own)
            columns[method] = program.resources(error=options.error)
        except ValueError as error:
            refusals[method] = error
    if not columns:
        raise refusals["lcu"]
    for method, refusal in refusals.items():
        warn(f"--method {method} is left out: {refusal}")
    print(side_by_side(columns))
