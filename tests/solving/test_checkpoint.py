import contextlib
import itertools
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import sympy as sp

import dqme
from dqme.backends.common import checkpoint
from dqme.backends.sparse.integrators import krylov
from tests.backends.sparse.equations import chain, spin_bath

SCRIPT = """
import sys, time
from dqme.backends.sparse.integrators import krylov
from tests.solving.test_checkpoint import run

step = krylov.Krylov.advance
krylov.Krylov.advance = lambda *arguments: time.sleep(0.6) or step(*arguments)
run(sys.argv[1])
"""


def run(path=None, end=60):
    return dqme.solve(chain(0), [1, 0, 0], np.linspace(0, end, 41), depth=3, checkpoint=path).states


def test_a_killed_run_resumes(tmp_path, monkeypatch):
    path = tmp_path / "run.npz"
    with subprocess.Popen(
        [sys.executable, "-c", SCRIPT, path], cwd=Path(__file__).parents[2]
    ) as child:
        while not path.exists() and child.poll() is None:
            time.sleep(0.02)
        child.kill()
    with np.load(path) as saved:
        assert 0 < json.loads(str(saved["header"]))["time"] < 60

    steps = []
    step = krylov.Krylov.advance
    monkeypatch.setattr(krylov.Krylov, "advance", lambda *a: steps.append(1) or step(*a))
    resumed = run(path)
    taken = len(steps)
    np.testing.assert_array_equal(run(path), resumed)
    assert len(steps) == taken
    np.testing.assert_allclose(resumed, run(), atol=1e-8)
    assert 0 < taken < len(steps) - taken


def test_an_interrupted_driven_run_resumes(tmp_path, monkeypatch):
    s, bath = spin_bath()
    arguments = dqme.embed(sp.cos(dqme.t) * s.x, [bath]), [1, 0], np.linspace(0, 4, 9)
    save = checkpoint.Checkpoint.save

    def save_and_stop(self, now, *others):
        if now > 1.7:
            save(self, now, *others)
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(checkpoint.Checkpoint, "is_due", lambda self: True)
        patch.setattr(checkpoint.Checkpoint, "save", save_and_stop)
        dqme.solve(*arguments, depth=4, checkpoint=tmp_path / "run")
    resumed = dqme.solve(*arguments, depth=4, checkpoint=tmp_path / "run")
    np.testing.assert_allclose(resumed.states, dqme.solve(*arguments, depth=4).states, atol=1e-8)


def test_a_file_that_is_not_this_runs_is_refused_and_kept(tmp_path):
    path = tmp_path / "run.npz"
    run(path, end=1)
    whole = path.read_bytes()
    with pytest.raises(ValueError, match="checkpoint of a run with another"):
        run(path, end=2)
    assert path.read_bytes() == whole
    np.savez(path, header=json.dumps({"format": "dqme.Checkpoint", "version": 99}))
    with pytest.raises(ValueError, match="newer"):
        run(path, end=1)
    for damaged in (whole[:-100], b"", b"my notes"):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="cut short or damaged"):
            run(path, end=1)
        assert path.read_bytes() == damaged


S = dqme.Spin("s")
C = dqme.Fermion("c")


def ohmic(strength=0.1, temperature=0.5, coupling=S.z, **options):
    density = dqme.Ohmic(strength, 3)
    return dqme.BosonBath.from_spectral_density(density, coupling, temperature, **options)


def search(path=None, bath=None, rho0=(1, 0), hamiltonian=S.x + 0.3 * S.z, **options):
    bath = bath or ohmic()
    options = {"observables": {"z": S.z, "E": bath.coupling_energy}} | options
    return dqme.solve(dqme.embed(hamiltonian, bath), rho0, [0, 1, 3], checkpoint=path, **options)


def stop_after(saves, stop):
    """Return a `save` that writes so many times, and then calls `stop`."""
    save = checkpoint.Checkpoint.save
    count = itertools.count(1)

    def save_and_stop(file, *arguments):
        save(file, *arguments)
        if next(count) == saves:
            stop()

    return save_and_stop


def interrupt():
    raise KeyboardInterrupt


def test_a_search_that_is_stopped_again_and_again_gets_on(tmp_path, monkeypatch):
    path = tmp_path / "run.npz"
    whole = search(keep_final_state=True)
    resumed = None
    stops = 0
    while resumed is None:
        with monkeypatch.context() as patch, contextlib.suppress(KeyboardInterrupt):
            patch.setattr(checkpoint.Checkpoint, "save", stop_after(4, interrupt))
            resumed = search(path, keep_final_state=True)
        stops += 1
        assert stops < 30
    assert stops > 1 and resumed.settings == whole.settings
    for name in whole.expect:
        np.testing.assert_allclose(resumed.expect[name], whole.expect[name], atol=1e-7)
        np.testing.assert_allclose(resumed.errors[name], whole.errors[name], atol=1e-6)
    np.testing.assert_allclose(resumed.final_state.auxiliary(), whole.states[-1], atol=1e-7)

    written = path.read_bytes()
    np.testing.assert_array_equal(search(path).states, resumed.states)
    assert path.read_bytes() == written


KILLED_SEARCH = """
import os, signal, sys
from dqme.backends.common.checkpoint import Checkpoint
from tests.solving.test_checkpoint import search, stop_after

Checkpoint.save = stop_after(6, lambda: os.kill(os.getpid(), signal.SIGKILL))
search(sys.argv[1])
"""


def records(path, kind):
    with np.load(path) as file:
        logged = json.loads(str(file["header"]))["records"]
    return [facts for facts, _ in logged if facts["kind"] == kind]


@pytest.mark.slow
def test_a_default_run_that_was_killed_under_another_blas_kernel_resumes(tmp_path):
    path = tmp_path / "run.npz"
    command = [sys.executable, "-c", KILLED_SEARCH, path]
    environment = os.environ | {"OPENBLAS_CORETYPE": "Nehalem"}
    assert subprocess.run(command, cwd=Path(__file__).parents[2], env=environment).returncode < 0
    fits = records(path, "fit")
    assert len(records(path, "attempt")) == 5
    resumed = search(path)
    fresh = search(tmp_path / "fresh.npz")
    np.testing.assert_allclose(resumed.expect["z"], fresh.expect["z"], atol=1e-3)
    # Nothing was done twice.
    assert records(path, "fit")[: len(fits)] == fits
    for kind in ("fit", "attempt"):
        assert len(records(path, kind)) == len(records(tmp_path / "fresh.npz", kind))


def test_a_run_resumes_with_the_fit_that_it_holds(tmp_path):
    path = tmp_path / "run.npz"
    rate = search(path, depth=2).equation.baths[0].gamma[0]
    with np.load(path) as file:
        arrays = dict(file)
    arrays["record_0_0"] *= 1 + 1e-3  # as another fitter might have chosen
    np.savez(path, **arrays)
    assert search(path, depth=2).equation.baths[0].gamma[0] == pytest.approx(rate * (1 + 1e-3))


def saved_state(duration=1.0, kick=S.x):
    equation = dqme.embed(S.x, ohmic())
    state = dqme.solve(equation, [1, 0], [duration], depth=2, keep_final_state=True).final_state
    return state.apply(kick * dqme.rho * kick)


CHANGES = {
    "strength": ("equation", lambda: {"bath": ohmic(0.1001)}),
    "temperature": ("equation", lambda: {"bath": ohmic(temperature=0.5 + 1e-9)}),
    "coupling": ("equation", lambda: {"bath": ohmic(coupling=-S.z)}),
    "terms": ("equation", lambda: {"bath": ohmic(terms=3)}),
    "hamiltonian": ("equation", lambda: {"hamiltonian": S.x + (0.3 + 1e-9) * S.z}),
    "rho0": ("rho0", lambda: {"rho0": [0, 1]}),
    "start": ("start", lambda: {"start": -1}),
    "name": ("observables", lambda: {"observables": {"σz": S.z}}),
    "drive in an observable": ("observables", lambda: {"observables": {"z": dqme.t * S.z}}),
    "depth": ("truncation", lambda: {"depth": 3}),
    "rtol": ("rtol", lambda: {"rtol": 1e-6}),
    "tol": ("tol", lambda: {"depth": None}),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_checkpoint_is_refused_if_anything_has_changed(change, tmp_path):
    argument, changed = CHANGES[change]
    options = {"depth": 2, "observables": {"z": S.z}}
    search(tmp_path / "run.npz", **options)
    with pytest.raises(ValueError, match=f"another `{argument}`"):
        search(tmp_path / "run.npz", **options | changed())


@pytest.mark.parametrize("remake", [True, False])
def test_a_checkpoint_knows_how_its_initial_state_was_made(remake, tmp_path):
    options = {"path": tmp_path / "run.npz", "depth": 2, "remake": remake}
    first = search(rho0=saved_state(), **options)
    np.testing.assert_array_equal(search(rho0=saved_state(), **options).states, first.states)
    for other in (saved_state(duration=1.01), saved_state(kick=S.y)):
        with pytest.raises(ValueError, match="another `rho0`"):
            search(rho0=other, **options)


def test_a_checkpoint_tells_the_currents_of_two_leads_apart(tmp_path):
    def run(place):
        leads = [dqme.FermionBath.from_spectral_density(0.1, C, 1, mu=mu) for mu in (1, -1)]
        options = {"observables": {"I": leads[place].current}, "depth": dict.fromkeys(leads, 2)}
        equation = dqme.embed(0.3 * C.n, leads)
        return dqme.solve(equation, C.n, [1], checkpoint=tmp_path / "run", **options).expect["I"]

    assert run(0) == run(0)
    with pytest.raises(ValueError, match="another `observables`"):
        run(1)


def test_a_search_from_a_state_that_is_not_made_again_gets_on(tmp_path, monkeypatch):
    equation = dqme.embed(S.x, dqme.BosonBath(S.z, [0.1], [1]))
    state = dqme.solve(equation, [1, 0], [1], depth=8, keep_final_state=True).final_state
    options = {"observables": {"z": S.z}, "tol": 1e-2, "remake": False}
    for _ in range(30):
        with monkeypatch.context() as patch, contextlib.suppress(KeyboardInterrupt):
            patch.setattr(checkpoint.Checkpoint, "save", stop_after(1, interrupt))
            resumed = dqme.solve(equation, state, [1], checkpoint=tmp_path / "run", **options)
            break
    whole = dqme.solve(equation, state, [1], **options)
    assert resumed.expect["z"] == pytest.approx(whole.expect["z"])
    assert resumed.errors["z"] == pytest.approx(whole.errors["z"], rel=1e-3)


def test_a_file_of_0_2_with_two_leads_on_one_level_gives_up_their_fits(tmp_path):
    path = shutil.copy(Path(__file__).parent / "format2" / "leads.npz", tmp_path)
    band = dqme.Lorentzian(0.1, 3)
    leads = [dqme.FermionBath.from_spectral_density(band, C, 0.2, mu=mu) for mu in (1, -0.5)]
    options = {"depth": 2, "observables": {"I": leads[0].current}}
    held = dqme.solve(dqme.embed(0.3 * C.n, leads), [1, 0], [1, 5], checkpoint=path, **options)
    assert held.states[-1, 0, 0] == pytest.approx(0.5803751187)
    again = dqme.solve(held.equation, [1, 0], [1, 5], **options)
    np.testing.assert_allclose(again.expect["I"], held.expect["I"], atol=1e-8)
