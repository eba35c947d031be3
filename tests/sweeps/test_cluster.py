"""Sweeps on Dask clusters whose workers are long-lived, late, differently set up, or dying."""

import contextlib
import importlib
import json
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import COMMAND, call
from waiting import steps_saved, stopped_after_a_chunk, wait_until

import jtdnet as jt
from jtdnet.formats.output import library_versions
from jtdnet.running import forms
from jtdnet.sweeps import compute, executors, worker

distributed = pytest.importorskip("distributed")

SMALL = {"steps": 200, "bin": 100, "seeds": 2, "world": "random_walk", "answer": "linear"}
SPEC = 'steps = 600_000\nseeds = 4\nworld.kind = "random_walk"\nanswer.kind = "linear"\n'
# Each would change the numbers or stop a run, if a worker kept it.
ODD_SETTINGS = {
    "JAX_ENABLE_X64": "1",
    "JAX_THREEFRY_PARTITIONABLE": "0",
    "JAX_DEFAULT_PRNG_IMPL": "rbg",
    "JAX_NUMPY_DTYPE_PROMOTION": "strict",
    "JAX_LEGACY_PRNG_KEY": "error",
    "JAX_DEBUG_NANS": "1",
}


class Processes:
    """A real scheduler and its workers, each in a folder of its own."""

    def __init__(self, folder, stack):
        self.folder, self.stack, contact = folder, stack, folder / "contact.json"
        self.scheduler = self._start("main", "scheduler", "--port=0", "--scheduler-file", contact)
        wait_until(lambda: contact.exists() and contact.read_text().endswith("}"))
        self.address = json.loads(contact.read_text())["address"]

    def add_worker(self, name, **environment):
        return self._start(
            name, "worker", self.address, "--nthreads=1", "--no-nanny", **environment
        )

    def _start(self, name, *arguments, **environment):
        (self.folder / name).mkdir()
        line = [sys.executable, "-m", "dask", *arguments, "--host", "127.0.0.1"]
        line += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        environment = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"} | environment
        process = subprocess.Popen(
            line, cwd=self.folder / name, stderr=subprocess.DEVNULL, env=environment
        )
        self.stack.enter_context(process)
        self.stack.callback(process.kill)
        return process


@pytest.fixture
def processes(tmp_path):
    with contextlib.ExitStack() as stack:
        yield Processes(tmp_path, stack)


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    """Of a cluster with one long-lived worker."""
    with contextlib.ExitStack() as stack:
        cluster = Processes(tmp_path_factory.mktemp("cluster"), stack)
        cluster.add_worker("odd", **ODD_SETTINGS)
        client = stack.enter_context(distributed.Client(cluster.address, set_as_default=False))
        client.wait_for_workers(1, timeout=120)
        yield client


@pytest.fixture
def spec(tmp_path):
    (tmp_path / "spec.toml").write_text(SPEC)
    return tmp_path / "spec.toml"


def in_process(**options):
    settings = {"processes": False, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    return distributed.LocalCluster(host="127.0.0.1", protocol="tcp://", **settings | options)


def test_a_result_does_not_depend_on_what_a_worker_ran_before(client):
    def coin(chance):
        def step(key, state, action):
            return state, jax.random.bernoulli(key, chance)[None]

        return jt.custom_world(jt.Space(["L", "R"], ["bit"]), lambda key: 0, step)

    changes = [
        {"sweep": {"learner.lambda": [0.9]}},
        {},
        {"sweep": {"learner.alpha": [0.1, 2]}},
        {"learner": {"alpha": 0.1}},
        {"world": coin(0.2)},
        {"world": coin(0.7)},
    ]
    local = [jt.sweep(SMALL | change, workers=2) for change in changes]
    rng = np.random.default_rng(0)
    # The first two have the same settings once the swept numbers are left out.
    for index in [0, 1, *rng.permutation(len(changes)), *rng.permutation(len(changes))]:
        found = jt.sweep(SMALL | changes[index], scheduler=client)
        for measure in "rmse", "empirical_rmse":
            np.testing.assert_allclose(found[measure], local[index][measure], atol=1e-6)


def test_a_policy_that_reads_predictions_resumes_on_a_worker(client, tmp_path, monkeypatch):
    world = {"kind": "random_walk", "policy": lambda o, y: jax.nn.softmax(4 * y[:2])}
    spec = SMALL | {"world": world, "steps": forms.CHUNK + 100, "bin": 1000}
    unbroken = jt.sweep(spec)
    with stopped_after_a_chunk(monkeypatch):
        jt.sweep(spec, tmp_path, workers=1)
    assert steps_saved(tmp_path) == forms.CHUNK
    found = jt.sweep(spec, tmp_path, scheduler=client)
    np.testing.assert_allclose(found.empirical_rmse, unbroken.empirical_rmse, atol=1e-6)


def test_float64_arrays_reach_a_float32_worker_whole():
    with jax.enable_x64():
        level = jnp.array([0.1])
    space = jt.Space(["go"], ["level"], real=["level"])
    world = jt.custom_world(space, lambda key: 0, lambda key, state, action: (state, level))
    spec = SMALL | {"world": world, "dtype": "float64", "seeds": 1}
    with in_process(n_workers=1) as cluster:
        found = jt.sweep(spec, scheduler=cluster)
    np.testing.assert_allclose(found.empirical_rmse, jt.sweep(spec).empirical_rmse, rtol=1e-12)


@contextlib.contextmanager
def on_the_worker(client, change, undo):
    client.run(exec, f"import jax, sys; from jtdnet.sweeps import worker; {change}", {})
    try:
        yield
    finally:
        client.run(exec, f"import jax, sys; worker = sys.modules['{worker.__name__}']; {undo}", {})


def test_a_workers_other_libraries_are_recorded(client, tmp_path):
    ours = library_versions()
    with on_the_worker(client, "worker.VERSIONS['jax'] = '9'", f"worker.VERSIONS = {ours}"):
        results = jt.sweep(SMALL, tmp_path, scheduler=client)
    assert json.loads(results.attrs["versions"]) == [ours | {"jax": "9"}, ours]
    assert json.loads(jt.sweep(SMALL, tmp_path).attrs["versions"]) == [ours | {"jax": "9"}, ours]


@pytest.mark.parametrize(
    ("change", "undo", "message"),
    [
        ("worker.JTDNET += '!'", "worker.JTDNET = worker.JTDNET[:-1]", "install the same one"),
        (
            "jax.config.update('jax_random_seed_offset', 1)",
            "jax.config.update('jax_random_seed_offset', 0)",
            "JAX_RANDOM_SEED_OFFSET=0",
        ),
    ],
    ids=["jtdnet", "setting"],
)
def test_a_worker_that_would_give_other_numbers_is_refused(
    client, spec, tmp_path, capsys, change, undo, message
):
    with on_the_worker(client, change, undo):
        address = client.scheduler.address
        code, _, error = call(capsys, "sweep", spec, "--out", tmp_path, "--scheduler", address)
    assert code == 1 and message in error.splitlines()[-1] and not steps_saved(tmp_path)


def test_a_worker_with_an_old_copy_of_your_module_is_refused(client, tmp_path, monkeypatch):
    source = "import jax.numpy as jnp\ndef step(key, state, action): return state, jnp.full(1, {})"
    (tmp_path / "my_world.py").write_text(source.format(0.0))
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module("my_world")

    def sweep():
        world = jt.custom_world(jt.Space(["go"], ["bit"]), lambda key: 0, module.step)
        return jt.sweep(SMALL | {"world": world}, scheduler=client)

    with pytest.raises(OSError, match="does not have the module my_world"):
        sweep()
    with on_the_worker(client, f"sys.path.append({str(tmp_path)!r})", "sys.path.pop()"):
        sweep()
        (tmp_path / "my_world.py").write_text(source.format("1.00"))
        importlib.reload(module)
        with pytest.raises(OSError, match="another version of your module my_world"):
            sweep()


@pytest.mark.dear
def test_late_workers_see_a_backlog_and_share_it(monkeypatch, caplog):
    monkeypatch.setattr(executors, "QUIET_SECONDS", 0)
    both, used = threading.Event(), set()

    def in_company(*task):
        used.add(distributed.get_worker().address)
        if len(used) == 2:
            both.set()
        assert both.wait(120)
        return compute.advance_block(*task)

    monkeypatch.setattr(worker, "advance_block", in_company)
    spec = SMALL | {"seeds": 320}
    with ThreadPoolExecutor() as pool, in_process(n_workers=0) as cluster:
        found = pool.submit(jt.sweep, spec, scheduler=cluster.scheduler_address)
        wait_until(lambda: found.done() or cluster.scheduler.adaptive_target() > 1)
        assert (
            f"Waiting for a worker to join the Dask scheduler at {cluster.scheduler_address}"
            in caplog.text
        )
        cluster.adapt(maximum=2, interval="50ms")
        np.testing.assert_allclose(found.result().rmse, jt.sweep(spec).rmse, atol=1e-6)
    assert len(used) >= 2 and caplog.text.count("Waiting for a worker") == 1


def test_a_block_that_keeps_killing_its_worker(spec, tmp_path, monkeypatch, capsys):
    def fatal(*task):
        dying = distributed.get_worker()
        removal = cluster.scheduler.remove_worker(dying.address, stimulus_id="test", close=False)
        cluster.sync(lambda: removal)

    monkeypatch.setattr(worker, "advance_block", fatal)
    spec.write_text(SPEC.replace("seeds = 4", "seeds = 1"))
    with in_process(n_workers=2, scheduler_kwargs={"allowed_failures": 0}) as cluster:
        address = cluster.scheduler_address
        code, _, error = call(capsys, "sweep", spec, "--out", tmp_path, "--scheduler", address)
    assert code == 1 and "keeps killing its worker" in error.splitlines()[-1]


@pytest.mark.slow
def test_a_sweep_outlives_a_worker_and_then_its_scheduler(processes, spec, tmp_path, monkeypatch):
    monkeypatch.setattr(compute, "CHECKPOINT_SECONDS", 0)
    out, first = tmp_path / "out", processes.add_worker("a")
    with ThreadPoolExecutor() as pool:
        sweep = pool.submit(jt.sweep, spec, out, scheduler=processes.address)
        wait_until(lambda: sweep.done() or steps_saved(out))
        first.kill()
        processes.add_worker("b")
        before = steps_saved(out)
        wait_until(lambda: sweep.done() or steps_saved(out) > before + 200_000)
        processes.scheduler.kill()
        with pytest.raises(OSError, match="has gone"):
            sweep.result(120)
    assert steps_saved(out) > before
    np.testing.assert_allclose(jt.sweep(spec, out).rmse, jt.sweep(spec).rmse, atol=1e-5)


@pytest.mark.slow
def test_a_worker_without_jtdnet_and_a_dead_scheduler_get_one_line(processes, spec, tmp_path):
    (tmp_path / "jtdnet.py").write_text("raise ModuleNotFoundError(name='jtdnet')")
    line = [*COMMAND, "sweep", spec, "--out", tmp_path / "out", "--scheduler", processes.address]

    def start():
        process = subprocess.Popen(line, stderr=subprocess.PIPE, text=True)
        processes.stack.enter_context(process)
        processes.stack.callback(process.kill)
        assert any("Waiting for a worker" in said for said in process.stderr)
        return process

    def last_words(process):
        said = process.stderr.read()
        assert process.wait() == 1 and len(said.splitlines()) == 1, said
        return said

    sweep, bare = start(), processes.add_worker("bare", PYTHONPATH=str(tmp_path))
    assert "a worker does not have jtdnet; install" in last_words(sweep)
    bare.kill()
    sweep = start()
    processes.scheduler.kill()
    assert f"scheduler at {processes.address} has gone" in last_words(sweep)
