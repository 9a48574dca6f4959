"""Every release opens the files of the earlier ones, and keeps their names and arguments."""

import inspect
import json
import shutil
import sys
from concurrent.futures import Executor, ThreadPoolExecutor
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import dqme
from dqme.sweeps.first_release import FirstRelease
from tests.released import calls, calls_0_2

FILES = Path(__file__).parent / "released" / "0.1.0"
FILES_0_2 = FILES.with_name("0.2.0")


def test_a_pauli_sum():
    stored = dqme.PauliSum.load(FILES / "pauli.json")
    fresh = calls.pauli_sum()
    assert stored.num_qubits == fresh.num_qubits == 6
    assert stored.free_symbols == fresh.free_symbols
    matrices = [pauli.bind(bias=0.7, t=0.4).to_sparse().toarray() for pauli in (stored, fresh)]
    np.testing.assert_allclose(*matrices, atol=1e-13)


def test_the_result_of_a_solver():
    stored = dqme.Result.load(FILES / "result.npz")
    fresh = calls.result()
    assert (stored.method, stored.depth, stored.n_max) == ("sparse", 5, None)
    assert stored.times.tolist() == [0, 1, 2]
    assert list(stored.expect) == ["⟨σz⟩", "c"]
    for name, values in stored.expect.items():
        np.testing.assert_allclose(values, fresh.expect[name], atol=1e-6)
    np.testing.assert_allclose(stored.states, fresh.states, atol=1e-6)


def test_the_result_of_a_sampled_circuit(tmp_path):
    stored = dqme.Result.load(FILES / "sampled.npz")
    stored.save(tmp_path / "again.npz")
    for result in stored, dqme.Result.load(tmp_path / "again.npz"):
        assert (result.method, result.n_max, result.states) == ("dilated_trotter", 1, None)
        assert (result.shots.tolist(), result.accepted_shots.tolist()) == ([1500], [1459])
        assert result.log10_success == pytest.approx(-0.012035967)
        assert result.expect["z"] == pytest.approx([0.60843373])
        assert result.errors["z"] == pytest.approx([0.03582518])


def test_a_killed_run_goes_on_from_its_checkpoint(tmp_path):
    # A mark on a stored value shows that the run was resumed, and not made again.
    with np.load(FILES / "killed.npz") as archive:
        arrays = dict(archive)
    arrays["values"][1] = arrays["values"][0]
    np.savez(tmp_path / "killed.npz", **arrays)
    z = calls.long_run(tmp_path / "killed.npz").expect["z"]
    assert z[1] == pytest.approx(1)
    assert z[-1] == pytest.approx(-0.1410830522, abs=1e-6)


class Forbidden(Executor):
    def submit(self, *args, **kwargs):
        raise AssertionError("a stored point was computed again")


def test_the_points_of_a_sweep_are_found_and_reused(tmp_path):
    folder = shutil.copytree(FILES / "sweep", tmp_path / "sweep")
    values = dqme.sweep(
        calls.point,
        {"bias": [0.0, 0.5]},
        path=folder,
        executor=Forbidden(),
        check_function=sys.version_info[:2] == (3, 11),  # a function is known by its bytecode
    )
    expected = [[-0.28190768, -0.25877243], [-0.19708563, -0.06860791]]
    np.testing.assert_allclose(values["z"], expected, atol=1e-8)


same_bytecode = pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="stored by Python 3.11")


def stored_sweep(name, tmp_path, **changes):
    function, grid = calls.SWEEPS[name]
    if not (folder := tmp_path / name).exists():
        shutil.copytree(FILES / name, folder)
    return dqme.sweep(function, path=folder, **{"grid": grid, "executor": Forbidden()} | changes)


@same_bytecode
def test_a_sweep_that_reads_a_bath_is_reused_and_extended(tmp_path):
    stored = stored_sweep("sweep_with_a_bath", tmp_path)["z"]
    np.testing.assert_allclose(stored[1], calls.with_a_bath(0.5).expect["z"], atol=1e-6)
    wider = {"bias": [0.0, 0.5, 1.0]}
    with ThreadPoolExecutor(1) as executor:
        stored_sweep("sweep_with_a_bath", tmp_path, grid=wider, executor=executor)
    assert (stored_sweep("sweep_with_a_bath", tmp_path, grid=wider)["z"][:2] == stored).all()


def test_a_sweep_whose_bath_has_changed_is_refused(tmp_path, monkeypatch):
    warmer = dqme.BosonBath.from_spectral_density(
        calls.DRUDE, calls.s.z, 1.001, terms=2, method="matsubara"
    )
    monkeypatch.setattr(calls, "BATH", warmer)
    with pytest.raises(ValueError, match="different function"):
        stored_sweep("sweep_with_a_bath", tmp_path)


@same_bytecode
def test_baths_in_a_grid_name_the_same_points(tmp_path):
    with pytest.warns(UserWarning, match="from dqme 0.1, whose fit of a bath without `terms`"):
        stored = stored_sweep("sweep_over_baths", tmp_path)
    assert stored.tolist() == [calls.weight(calls.BATH), calls.weight(calls.FREE_BATH)]


def test_a_sweep_that_cannot_be_checked_is_reused_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="cannot be checked"):
        assert stored_sweep("sweep_with_a_sum", tmp_path).tolist() == [3]


def test_all_that_a_function_may_read_keeps_its_digest():
    stored = json.loads((FILES / "digests.json").read_bytes())
    values = calls.readable()
    assert [name for name in stored if stored[name] not in FirstRelease(values[name]).digests] == []


def test_a_fitted_bath_keeps_its_digest():
    stored = json.loads((FILES / "fits.json").read_bytes())
    if stored["rounding"] != calls.rounding():
        pytest.skip("release 0.1 would not find the same fits here either")
    digests = {name: FirstRelease(bath).digests for name, bath in calls.fitted().items()}
    assert [name for name in digests if stored[name] not in digests[name]] == []


def test_a_spectral_density_still_names_the_same_point(tmp_path):
    shutil.copy(
        next((FILES / "sweep").iterdir()), tmp_path / "3d26986643d254cc64450684cd79075a.npz"
    )
    grid = {"J": [dqme.Drude(1, 2)]}
    assert dqme.sweep(lambda J: 0, grid, path=tmp_path, executor=Forbidden(), check_function=False)


def test_the_pauli_sum_of_0_2():
    stored = dqme.PauliSum.load(FILES_0_2 / "pauli.json")
    pair = stored, calls_0_2.pauli_sum()
    matrices = [pauli.bind(level=0.7, t=0.4).to_sparse().toarray() for pauli in pair]
    np.testing.assert_allclose(*matrices, atol=1e-13)


def test_the_results_of_0_2():
    searched = dqme.Result.load(FILES_0_2 / "searched.npz")
    z = calls_0_2.searched().expect["⟨σz⟩"]
    np.testing.assert_allclose(searched.expect["⟨σz⟩"], z, atol=2e-3)
    assert 0 < searched.errors["⟨σz⟩"].max() < 1e-3 and "depth" in searched.settings

    train = dqme.Result.load(FILES_0_2 / "train.npz")
    equation = dqme.embed(calls.s.z + calls.s.x, calls_0_2.GIVEN)
    again = dqme.solve(equation, calls.UP, train.times, **train.settings)
    assert train.settings["rank"] == again.settings["rank"] == 8
    np.testing.assert_allclose(again.states, train.states, atol=1e-5)

    sampled = dqme.Result.load(FILES_0_2 / "sampled.npz")
    assert sampled.times.tolist() == [1, 2] and sampled.shots.tolist() == [500, 500]
    assert (sampled.errors["n"] > 0).all()


def test_the_sweep_of_0_2_is_reused(tmp_path):
    values = dqme.sweep(
        calls_0_2.point,
        {"bias": [0.0, 0.5]},
        path=shutil.copytree(FILES_0_2 / "sweep", tmp_path / "sweep"),
        executor=Forbidden(),
        check_function=sys.version_info[:2] == (3, 11),
    )
    np.testing.assert_allclose(values["z"][1], calls_0_2.point(0.5).expect["z"], atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "last"), [("sparse", 0.112116), ("fitted", -0.560532), ("train", -0.409551)]
)
def test_a_killed_run_of_0_2_goes_on(name, last, tmp_path):
    with np.load(FILES_0_2 / f"killed-{name}.npz") as archive:
        arrays = dict(archive)
    arrays["values"][1] = arrays["values"][0]  # a mark, which a new run would not have
    np.savez(tmp_path / "killed.npz", **arrays)
    for _ in ("from the old format", "from the new one"):
        z = calls_0_2.KILLED[name](tmp_path / "killed.npz").expect["z"]
        assert z[1] == pytest.approx(1)
        assert z[-1] == pytest.approx(last, abs=2e-6)


def test_a_checkpoint_of_0_2_is_refused_for_another_bath(tmp_path):
    s = calls.s
    path = shutil.copy(FILES_0_2 / "killed-fitted.npz", tmp_path)
    stronger = dqme.BosonBath.from_spectral_density(dqme.Drude(0.1, 1), s.z, temperature=1)
    equation = dqme.embed(calls_0_2.DRIVEN, stronger)
    with pytest.raises(ValueError, match="another `equation`"):
        times = calls_0_2.LONG * 12
        dqme.solve(equation, calls.UP, times, observables={"z": s.z}, depth=5, checkpoint=path)


def parameters(name):
    """Return the parameters of a public name, or none if it is not a function or a class."""
    thing = dqme
    for part in name.split("."):
        if part in getattr(thing, "__dataclass_fields__", ()) and not hasattr(thing, part):
            return []
        thing = getattr(thing, part)
    try:
        found = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return []
    return [p for p in found if not p.name.startswith("_")]


def broken_promises(name, promised):
    try:
        now = {p.name: p for p in parameters(name)}
    except AttributeError:
        yield f"{name} is gone"
        return
    by_position = [p.name for p in now.values() if p.kind != p.KEYWORD_ONLY]
    for place, (argument, kind, _) in enumerate(promised):
        if not kind.startswith("VAR") and argument not in now:
            yield f"{name} lost `{argument}`"
        elif kind.startswith("POSITIONAL") and by_position[place : place + 1] != [argument]:
            yield f"{name} moved `{argument}`"
    required = {argument for argument, _, optional in promised if not optional}
    for p in now.values() if promised else ():
        if p.default is p.empty and not p.kind.name.startswith("VAR") and p.name not in required:
            yield f"{name} now requires `{p.name}`"


@pytest.mark.parametrize("folder", [FILES, FILES_0_2], ids=lambda folder: folder.name)
def test_names_and_arguments(folder):
    for package in "backends.circuits", "backends.sparse":
        import_module(f"dqme.{package}")
    interface = json.loads((folder / "interface.json").read_text(encoding="utf-8"))
    assert [fault for item in interface.items() for fault in broken_promises(*item)] == []
