"""The former place of `dqme.compile.qubits.words`."""

from dqme.compile.qubits.words import *  # noqa: F403
