"""The default way to run: threads."""

import signal
import subprocess
import sys
import threading

import numpy as np
import pytest
from execution.runs import RUNS, assert_same
from scipy import sparse
from threadpoolctl import threadpool_info, threadpool_limits

import dimerode as dm


@pytest.mark.parametrize("name", RUNS)
def test_results_are_bit_identical_for_any_number_of_threads(name):
    alone = RUNS[name](dm.Execution(workers=1))
    for workers in (2, 3):
        assert_same(RUNS[name](dm.Execution(workers=workers)), alone)


def test_one_large_run_is_bit_identical_however_many_threads_share_it():
    chain = dm.Network(sparse.diags_array([1.0, 1.0], offsets=[1, -1], shape=(20_000, 20_000)))
    initial = np.random.default_rng(0).normal(size=20_000)
    alone, *shared = (dm.simulate(chain, initial, 2.0, execution=dm.Execution(workers=n)) for n in (1, 2, 3))
    for result in shared:
        assert_same(result, alone)


def test_the_progress_bar_reaches_the_end_and_is_silent_unless_wanted_or_watched(capsys, monkeypatch):
    def shown(progress):
        RUNS["propagator"](dm.Execution(progress=progress))
        captured = capsys.readouterr()
        assert not captured.out
        return captured.err

    assert "100%" in shown(True)
    monkeypatch.setattr("dimerode.execution.execute.QUIET", 0)
    assert shown(None) == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "100%" in shown(None)
    assert shown(False) == ""


def test_ctrl_c_stops_a_kernel_that_would_run_for_days_and_leaves_no_thread():
    dimer = dm.Network({(0, 1): 1})
    dm.simulate(dimer, 0, 1.0, form="dimer")  # compiles
    before = set(threading.enumerate())
    threading.Timer(0.3, signal.raise_signal, [signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        dm.simulate(dimer, 0, 1e12, form="dimer")
    for thread in set(threading.enumerate()) - before:
        thread.join(20)
        assert not thread.is_alive()


def test_a_callable_that_raises_is_traced_to_its_member_and_sample():
    def coupling(t, J, x):
        return J / (not (J == 2 and x == culprit))

    params, ensemble = {"J": [1, 2], "x": dm.Uniform(0, 1)}, dm.Ensemble(50, seed=3)
    culprit = dm.simulate(dm.Network({(0, 1): "J*x"}), 0, 1.0, params=params, ensemble=ensemble).x[17].item()
    with pytest.raises(dm.ModelError, match=r"J = 2, sample = 17, seed = 3: .* raised ZeroDivisionError") as caught:
        dm.simulate(dm.Network({(0, 1): coupling}), 0, 1.0, params=params, ensemble=ensemble)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)


def test_a_plain_run_loads_nothing_for_clusters_or_stores():
    script = (
        "import sys, dimerode as dm; dm.simulate(dm.Network({(0, 1): 1}), 0, 1.0);"
        "print(*{'distributed', 'zarr', 'dimerode.execution.cluster', 'dimerode.execution.resume'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout.strip() == b""


@pytest.mark.parametrize(
    "keywords", [{"workers": 0}, {"client": "tcp://127.0.0.1:8786"}, {"store": 3}, {"store": ""}, {"store": "s3://a/b"}]
)
def test_execution_refuses_what_it_cannot_use(keywords):
    with pytest.raises(dm.ModelError, match=r"Execution|not a path"):
        dm.Execution(**keywords)


def test_a_run_leaves_blas_with_the_threads_that_it_had():
    network = dm.Network({(0, 1): "A*cos(t)"})
    dm.floquet(network, "2*pi", params={"A": [1, 2]})  # loads every BLAS that a run uses
    with threadpool_limits(2, "blas"):
        before = threadpool_info()
        for _ in range(5):
            dm.floquet(network, "2*pi", params={"A": np.linspace(0, 9, 91)}, execution=dm.Execution(workers=2))
        assert threadpool_info() == before
