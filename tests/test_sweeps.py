import json
import os
import subprocess
import sys
import threading
import time
import types
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import cache, partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import psutil
import pytest
import sympy as sp
import threadpoolctl

import dqme
from dqme.backends.common.physical import UnphysicalWarning
from dqme.backends.common.result import Result
from dqme.backends.sparse.operator.space import thread_limit
from dqme.sweeps import sweep
from dqme.sweeps.fingerprint import fingerprint

ROOT = str(Path(dqme.__file__).parents[1])


class Counting(ThreadPoolExecutor):
    submitted = 0

    def submit(self, *args):
        self.submitted += 1
        return super().submit(*args)


@pytest.fixture
def pool():
    with Counting(2) as executor:
        yield executor


def python(*arguments, **environment):
    env = os.environ | {"PYTHONPATH": ROOT} | environment
    return subprocess.Popen([sys.executable, *arguments], env=env, stdout=subprocess.PIPE)


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_values_are_shaped_like_the_grid(pool):
    a = np.array([1.0, 2.0, 3.0])
    b = [10, 20]
    values = sweep(lambda b, a: a + 1j * b, {"a": a, "b": b}, executor=pool)
    np.testing.assert_array_equal(values, a[:, None] + 1j * np.array(b))
    named = sweep(lambda a, b: {"row": [a, b, 0], "b": b}, {"a": a, "b": b}, executor=pool)
    assert named["row"].shape == (3, 2, 3)
    assert named["row"][2, 0].tolist() == [3, 10, 0]
    assert named["b"].dtype.kind == "i"


def test_a_result_stands_for_its_observables(pool):
    times = np.arange(3.0)
    values = sweep(lambda k: Result(times, {"z": k * times}), {"k": [1, 2]}, executor=pool)
    np.testing.assert_array_equal(values["z"], [times, 2 * times])


def test_local_processes_share_the_cores_and_survive_a_crash():
    offset = 100

    def point(x):
        import loky
        import numba

        if x == 1:
            os._exit(3)
        blas = max(library["num_threads"] for library in threadpoolctl.threadpool_info())
        spare = max(1, loky.cpu_count() // 2) - max(blas, numba.get_num_threads())
        return {"y": x + offset, "pid": os.getpid(), "spare": spare}

    with pytest.warns(UserWarning, match="1 of 4 points failed and are NaN: x=1"):
        values = sweep(point, {"x": range(4)}, workers=2)
    np.testing.assert_array_equal(values["y"], [100, np.nan, 102, 103])
    assert os.getpid() not in values["pid"]
    assert np.nanmin(values["spare"]) == 0
    assert not any(psutil.pid_exists(int(pid)) for pid in values["pid"][[0, 2, 3]])


def test_a_lambda_runs_on_the_standard_process_pool():
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        assert sweep(lambda x: x**2, {"x": [2, 3]}, executor=executor).tolist() == [4, 9]


def test_a_point_that_breaks_a_given_pool_takes_no_other_with_it(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", ROOT)

    def point(x):
        return os._exit(3) if x == 1 else x * sys.getrecursionlimit()

    with (
        ProcessPoolExecutor(1, get_context("spawn"), sys.setrecursionlimit, [2000]) as executor,
        pytest.warns(UserWarning, match="1 of 4 points failed and are NaN: x=1"),
    ):
        values = sweep(point, {"x": range(4)}, executor=executor)
    np.testing.assert_array_equal(values, [0, np.nan, 4000, 6000])


def test_points_lost_with_a_shared_worker_run_again_alone():
    class SharedWorker(Counting):
        def submit(self, *args):
            return super().submit(*args if self.submitted >= 3 else [os.read, -1, 1])

    with SharedWorker(1) as executor:
        assert sweep(lambda x: x, {"x": range(3)}, executor=executor).tolist() == [0, 1, 2]


def test_threads_are_limited_during_a_point_and_restored(pool, monkeypatch):
    def threads(x=None):
        libraries = threadpoolctl.threadpool_info()
        blas = max(entry["num_threads"] for entry in libraries if entry["user_api"] == "blas")
        return [blas, thread_limit()]

    def set_blas(count):  # from a thread that ends, since threadpoolctl lets it keep control
        with ThreadPoolExecutor(1) as owner:
            owner.submit(threadpoolctl.threadpool_limits, count, "blas").result()

    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    before = threads()[0]
    set_blas(2)
    try:
        assert sweep(threads, {"x": range(6)}, executor=pool).tolist() == [[1, 1]] * 6
        assert threads() == [2, 3]
    finally:
        set_blas(before)


def test_a_failed_point_is_the_only_one_computed_again(pool, tmp_path):
    missing = tmp_path / "input"

    def point(x):
        return float(missing.read_text()) if x == 2 else x

    run = partial(sweep, point, {"x": [1, 2, 3]}, executor=pool, path=tmp_path / "points")
    with pytest.warns(UserWarning, match=r"(?s)x=2.*in point.*FileNotFoundError"):
        np.testing.assert_array_equal(run(), [1, np.nan, 3])
    missing.write_text("7")
    assert run().tolist() == [1, 7, 3]
    assert pool.submitted == 4


def test_a_sweep_in_which_every_point_fails_raises(pool):
    with pytest.raises(RuntimeError, match=r"(?s)every point.*x=0.*ZeroDivisionError"):
        sweep(lambda x: x / 0, {"x": [0, 1]}, executor=pool)
    for value in ("text", None, {1: 2.0}, Result(np.zeros(1), {})):
        with pytest.raises(RuntimeError, match="`function` must return"):
            sweep(lambda x, value=value: value, {"x": [0]}, executor=pool)


def test_exact_numbers_may_be_returned(pool):
    roots = sweep(lambda x: sp.sqrt(x), {"x": [2, 4]}, executor=pool)
    assert roots.dtype == float
    assert roots == pytest.approx([2**0.5, 2])


def test_warnings_name_their_points_and_are_kept(pool, tmp_path):
    def point(x):
        if x:
            warnings.warn(f"an eigenvalue is {x}", UnphysicalWarning, stacklevel=1)
        return x

    for _ in range(2):
        with pytest.warns(UnphysicalWarning, match="at x=2; x=3: an eigenvalue is 2") as caught:
            sweep(point, {"x": [0, 2, 3]}, executor=pool, path=tmp_path)
        assert len(caught) == 1
    assert pool.submitted == 3


def test_overlapping_points_keep_their_own_warnings(pool):
    both_running = threading.Barrier(2)

    def point(name):
        both_running.wait(60)
        warnings.warn(name, stacklevel=1)
        return both_running.wait(60)

    with pytest.warns(UserWarning) as caught:
        sweep(point, {"name": ["a", "b"]}, executor=pool)
    assert [str(w.message) for w in caught] == ["at name='a': a", "at name='b': b"]


def test_another_grid_reuses_only_equal_points(pool, tmp_path):
    run = partial(sweep, lambda a, b: a - b, executor=pool, path=tmp_path)
    run({"a": [1.0, 2.0], "b": [5.0]})
    values = run({"b": np.array([1.0, 5.0]), "a": [5.0, 2.0, 1.0 + 1e-15]})
    np.testing.assert_array_equal(values, np.array([5, 2, 1 + 1e-15]) - np.array([[1], [5]]))
    assert pool.submitted == 2 + 5


def test_points_of_another_function_are_refused(pool, tmp_path):
    def scaled(factor):
        return lambda x: factor * x

    run = partial(sweep, grid={"x": [1, 2]}, executor=pool, path=tmp_path)
    run(scaled(2))
    with pytest.raises(ValueError, match="different function"):
        run(scaled(3))
    assert run(scaled(2)).tolist() == run(scaled(3), check_function=False).tolist() == [2, 4]
    assert pool.submitted == 2


NOTEBOOK = """
import functools, numpy as np
T, table = 0.5, np.arange(2000.0)
class Lead:
    width = 1
    @property
    def rate(self): return 2 * self.width
@functools.cache
def helper(n): return helper(n - 1) + 4 if n else T
lead, unused = Lead(), 6
def point(x, shift=7): return sum(np.sin(v) for v in table) * helper(x) + lead.rate + shift
"""


def notebook_fingerprint(source, cell="cell"):
    namespace = {"__name__": "__main__"}
    exec(compile(source, cell, "exec"), namespace)
    return fingerprint(namespace["point"])


@pytest.mark.parametrize(
    "edit",
    [
        ("0.5", "0.6"),
        ("2000.0)", "2000.0); table[1000] = 0"),
        ("width = 1", "width = 3"),
        ("2 * self", "3 * self"),
        ("+ 4", "- 4"),
        ("=7", "=8"),
        ("np.sin", "np.cos"),
        ("Lead(), 6", "Lead(), 6; lead.width = 5"),
    ],
)
def test_the_fingerprint_follows_all_that_a_function_reads(edit):
    assert notebook_fingerprint(NOTEBOOK.replace(*edit)) != notebook_fingerprint(NOTEBOOK)


def test_the_fingerprint_follows_the_users_own_modules():
    settings = types.ModuleType("settings")
    settings.lead = types.ModuleType("settings.lead")
    settings.lead.widths = types.MappingProxyType(widths := {"left": 1})
    before = fingerprint(function := lambda: settings.lead.widths["left"])
    widths["left"] = 2
    assert fingerprint(function) != before


def test_the_fingerprint_ignores_what_cannot_change_a_value():
    moved = "\n# a comment\n" + NOTEBOOK.replace("Lead(), 6", "Lead(), 9") + "point(2)"
    assert notebook_fingerprint(moved, "another cell") == notebook_fingerprint(NOTEBOOK)
    assert fingerprint(cache(lambda: 1)) != fingerprint(cache(lambda: 2))


def test_the_fingerprint_of_a_model_is_the_same_in_another_process():
    source = """if True:
        import sympy as sp, dqme
        from dqme.models import FermionBath, Lorentzian
        from dqme.sweeps.fingerprint import fingerprint
        c = dqme.Fermion("c")
        left = FermionBath.from_spectral_density(Lorentzian(1, 1), c, 1, terms=3, method="pade")
        right = left.with_coupling(c)
        equation = dqme.embed(sp.Symbol("e", real=True) * c.n, [left, right])
        for current in (left.current, right.current):
            print(fingerprint(lambda: (equation, left, current, {"a", "b", "c"})))
    """
    runs = [python("-c", source, PYTHONHASHSEED=seed) for seed in "12"]
    first, second = (run.communicate()[0].split() for run in runs)
    assert first == second
    assert len(set(first)) == 2


def test_damaged_and_newer_points_are_refused(pool, tmp_path):
    run = partial(sweep, lambda x: x, {"x": [1]}, executor=pool, path=tmp_path)
    run()
    (file,) = tmp_path.iterdir()
    with np.load(file, allow_pickle=False) as archive:
        header = json.loads(str(archive["header"]))
    assert header["point"] == "x=1"
    file.write_bytes(file.read_bytes()[:-30])
    with pytest.raises(ValueError, match=f"{file.name}.*cut short"):
        run()
    np.savez(file, header=json.dumps(header | {"version": 3}))
    with pytest.raises(ValueError, match="newer"):
        run()


SCRIPT = """
import os, sys, time
from pathlib import Path
from dqme.sweeps import sweep

folder = Path(sys.argv[1])

def point(x):
    with open(folder / "calls", "a") as log:
        print(x, os.getpid(), file=log)
    while x == 3 and not (folder / "go").exists():
        time.sleep(0.05)
    return x**2

print(sweep(point, {"x": range(5)}, workers=1, path=folder / "points").tolist())
"""


def test_a_killed_script_without_a_main_guard_resumes(tmp_path):
    script = tmp_path / "script.py"
    calls = tmp_path / "calls"
    script.write_text(SCRIPT)
    calls.touch()
    with python(script, tmp_path) as run:
        try:
            wait_until(lambda: len(list(tmp_path.glob("points/*.npz"))) == 3)
            wait_until(lambda: calls.read_text().count("\n") == 4)
            worker = psutil.Process(int(calls.read_text().split()[-1]))
        finally:
            run.kill()

    def has_ended():
        try:
            return worker.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_until(has_ended)
    (tmp_path / "go").touch()
    assert json.loads(python(script, tmp_path).communicate()[0]) == [0, 1, 4, 9, 16]
    assert calls.read_text().split()[::2] == ["0", "1", "2", "3", "3", "4"]


def test_a_dask_cluster_with_a_failing_point(tmp_path):
    distributed = pytest.importorskip("distributed")

    meeting = tmp_path / "workers"
    meeting.mkdir()

    def point(x):
        (meeting / str(os.getpid())).touch()
        deadline = time.monotonic() + 60
        while len(list(meeting.iterdir())) < 2 and time.monotonic() < deadline:
            time.sleep(0.02)
        return {"y": 1 / x, "pid": os.getpid()}

    # Even without a dashboard, the scheduler serves HTTP at this address.
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            scheduler_kwargs={"dashboard": False},
            local_directory=tmp_path,
            **loopback,
        ) as cluster,
        distributed.Client(cluster) as client,
        pytest.warns(UserWarning, match=r"(?s)1 of 5 points failed.*x=0.*ZeroDivisionError"),
    ):
        values = sweep(point, {"x": [-2, -1, 0, 1, 2]}, executor=client, path=tmp_path / "points")
    np.testing.assert_array_equal(values["y"], [-0.5, -1, np.nan, 1, 0.5])
    assert len(set(values["pid"][[0, 1, 3, 4]]) - {os.getpid()}) == 2
    assert len(list(tmp_path.glob("points/*.npz"))) == 4


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"function": 3}, TypeError, "`function` must be callable"),
        ({"grid": [1, 2]}, TypeError, "`grid` must map"),
        ({"grid": {}}, TypeError, "`grid` must map"),
        ({"grid": {"x": 1.0}}, TypeError, "must be a list"),
        ({"grid": {"x": "ab"}}, TypeError, "must be a list"),
        ({"grid": {"x": []}}, ValueError, "is empty"),
        ({"grid": {"y": [1]}}, TypeError, "must take the parameters"),
        ({"executor": "dask"}, TypeError, "`executor` must be"),
        ({"workers": 0}, ValueError, "`workers` must be at least 1"),
        ({"threads": 1.5}, TypeError, "`threads` must be a whole"),
        ({"workers": 2, "executor": ThreadPoolExecutor()}, ValueError, "left out"),
        ({"path": __file__}, ValueError, "`path` must be a folder"),
        ({"path": Path(__file__).parent / "absent" / "points"}, ValueError, "`path` must be"),
        ({"function": dict, "grid": dict.fromkeys("abcd", range(999))}, ValueError, "GB"),
    ],
)
def test_refusals(arguments, error, message):
    with pytest.raises(error, match=message):
        sweep(**{"function": lambda x: x, "grid": {"x": [1]}} | arguments)


def test_unequal_shapes_are_refused(pool):
    with pytest.raises(ValueError, match=r"\(1,\) at x=1 and \(2,\) at x=2"):
        sweep(lambda x: np.zeros(x), {"x": [1, 2]}, executor=pool)
