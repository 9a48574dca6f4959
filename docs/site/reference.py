"""The reference: a page for each public name, and for each class that a public call returns.

A class shows only the members that are listed here. Its other members are plumbing between the
parts of the package. Those that were released keep working, but no user should need them.
"""

import inspect
import pkgutil
import re

import dqme

# Users get these from a call and never construct one, so they are not attributes of `dqme`.
RETURNED = (
    "dqme.backends.circuits.postselected.program.PostSelectedProgram",
    "dqme.backends.circuits.propagators.block_encoding.BlockEncoding",
    "dqme.backends.circuits.propagators.resolvents.qsvt.QsvtProgram",
    "dqme.backends.circuits.propagators.unitary.qite.QiteProgram",
    "dqme.backends.circuits.propagators.unitary.variational.VariationalProgram",
    "dqme.backends.circuits.readout.Readout",
    "dqme.backends.circuits.resources.Resources",
    "dqme.compile.qubits.comparison.Comparison",
    "dqme.resets.program.SystemProgram",
    "dqme.solving.arrays.Computed",
    "dqme.solving.derivatives.gradient.Gradient",
)
# What users call, by the name of a class. Its subclasses show the same members.
MEMBERS = {
    "Printable": "to_text to_latex",
    "NamedMode": "name",
    "_Ladder": "n",
    "_FiniteMode": "ketbra operator",
    "Spin": "x y z plus minus",
    "Expression": "dag subs modes free_symbols",
    "Operator": "to_matrix trace",
    "Superoperator": "to_matrix",
    "Equation": "rhs modes system_modes dissipatons hamiltonian baths free_symbols subs fitted "
    "adjoint odd_parity faults preserves_trace preserves_hermiticity",
    "SpectralDensity": "from_table from_file from_lines reorganisation_energy breakpoints",
    "Bath": "correlation coupling_energy energy_current heat_current num_dissipatons dissipatons "
    "error plot subs",
    "Decomposable": "from_spectral_density from_correlation_function from_exponent_file "
    "from_environment with_coupling coupling",
    "BosonBath": "from_modes eta gamma terminator field",
    "CorrelatedBath": "from_spectral_density eta gamma",
    "ExchangeBath": "current eta_plus gamma_plus eta_minus gamma_minus",
    "MatrixLead": "current eta_plus gamma_plus eta_minus gamma_minus",
    "FermionBath": "mu",
    "PhysicalModel": "equation modes initial_state error distance frequency",
    "Result": "settings equation final_state auxiliaries n_max depth shots accepted_shots "
    "log10_success plot to_csv save load",
    "HierarchyState": "apply auxiliary truncation",
    "SteadyState": "state",
    "TrainState": "apply auxiliary reduced rank",
    "BosonCode": "word num_qubits support",
    "FermionCode": "transform",
    "Encoded": "equation num_qubits bind pauli_sum state amplitudes reduced readout",
    "PauliSum": "to_qiskit to_openfermion to_sparse hermitian_part antihermitian_part dag bind "
    "subs free_symbols save load",
    "Program": "circuit to_qasm resources readout bind dt step rebuilt",
    "DirectProgram": "qubits",
    "Readout": "circuits to_qasm result",
}
# Docstrings list all fields of a class. These are for the package's own use.
PLUMBING_FIELDS = {
    "Encoded": "space",
    "HierarchyState": "basis indices share",
    "PhysicalModel": "source",
    "PostSelectedProgram": "step_method start simulated_log10",
    "Program": "time_step",
    "Readout": "runs endings schedules",
    "ResetProgram": "stepped register start",
    "SystemProgram": "register start",
    "TrainState": "chain quanta resolution",
}
# A name stands under the first of these packages that holds it.
SECTIONS = {
    "dqme.algebra": "Operators and equations",
    "dqme.models.examples": "The paper's models",
    "dqme.models": "Baths and models",
    "dqme.solving": "Solvers",
    "dqme.thermodynamics": "Solvers",
    "dqme.compile.qubits": "Qubits",
    "dqme.backends.circuits": "Circuits",
    "dqme.resets": "Circuits",
    "dqme": "Results, states and sweeps",
}


def sections():
    """Return each section's names, each with its object and the path of its definition."""
    things = {name: getattr(dqme, name) for name in dqme.__all__}
    things |= {
        f"models.{n}": getattr(dqme.models, n) for n in dqme.models.__all__ if n not in things
    }
    things |= {path.rpartition(".")[2]: pkgutil.resolve_name(path) for path in RETURNED}
    found = {title: {} for title in SECTIONS.values()}
    for name, thing in sorted(things.items(), key=lambda item: item[0].lower()):
        if inspect.isfunction(thing) or inspect.isclass(thing):
            path = f"{thing.__module__}.{thing.__name__}"
        elif thing is dqme.units:
            path = thing.__name__
        else:
            continue
        section = next(title for package, title in SECTIONS.items() if path.startswith(package))
        found[section][name] = thing, path
    return found


def place(name, path):
    """Return the file of a page. `Gradient` and `gradient` need more than case to differ."""
    return f"reference/{name}-class.md" if path in RETURNED else f"reference/{name}.md"


def members(cls):
    """Return the members that the page of a class shows, its own before those it inherits."""
    names = [name for base in cls.__mro__ for name in MEMBERS.get(base.__name__, "").split()]
    return list(dict.fromkeys(names))


def without_plumbing_fields(name, html):
    """Return the rendered page of `name` without its `PLUMBING_FIELDS`."""

    def shortened(attributes):
        text = attributes[0]
        for field in PLUMBING_FIELDS.get(name, "").split():
            item = rf"<li[^>]*>\s*<b><code>(<[^>]*>)*{field}<.*?</li>"
            text = re.sub(item, "", text, flags=re.DOTALL)
        return text if "<li" in text else ""

    section = r"<p><span[^>]*>Attributes:.*?</ul>"
    return re.sub(section, shortened, html, flags=re.DOTALL)


def pages():
    """Yield the place and the text of each page, and of the list of them all."""
    index = [
        "# All public names\n",
        "Each of these is an attribute of `dqme`, or the class of something that a call returns. "
        "Equations are written in two more: `dqme.rho`, the density operator, and `dqme.t`, the "
        "time.",
    ]
    for title, names in sections().items():
        index += [f"\n## {title}\n\n| name | what it is or does |\n| --- | --- |"]
        for name, (thing, path) in names.items():
            summary = inspect.getdoc(thing).partition("\n")[0].replace("|", "&#124;")
            link = place(name, path).removeprefix("reference/")
            index.append(f"| [`{name}`]({link}) | {summary.replace('*', '&#42;')} |")
            yield place(name, path), _page(name, thing, path)
    yield "reference/index.md", "\n".join(index)


def _page(name, thing, path):
    options = {"heading": f"dqme.{name}"}
    if inspect.isclass(thing):
        options["members"] = members(thing)
        options["inherited_members"] = bool(members(thing))  # or an empty list shows them all
    if path in RETURNED:
        options |= {"heading": name, "merge_init_into_class": False}
    # A search lists the reference below the pages that explain.
    return f"---\nsearch: {{boost: 0.1}}\n---\n::: {path}\n    options: {options}\n"
