"""A real Dask scheduler and real worker processes, all on loopback."""

import json
import os
import signal
import socket
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

import rarelib as rl
from rarelib.compendium.batch import cluster as cluster_module

distributed = pytest.importorskip("distributed")
LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


@pytest.fixture
def cluster(spawn, wait_until, tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    found = tmp_path / "scheduler.json"

    def start():
        scheduler = spawn("distributed.cli.dask_scheduler", *LOOPBACK, "--port", 0, "--scheduler-file", found)
        wait_until(lambda: found.exists() and found.read_text().rstrip().endswith("}"))
        address = json.loads(found.read_text())["address"]

        def add_worker(name):
            (tmp_path / name).mkdir()
            options = ("--nthreads", 1, "--no-nanny")
            return spawn("distributed.cli.dask_worker", address, *LOOPBACK, *options, cwd=tmp_path / name)

        return SimpleNamespace(address=address, add_worker=add_worker, scheduler=scheduler)

    return start


def test_a_sweep_without_a_shared_disk_survives_a_killed_worker_and_equals_the_serial_run(
    cluster, obedient, command, spawn, exit_code, wait_until, is_running, tmp_path
):
    modules = {
        "mine/__init__.py": "from .part import y",
        "mine/part.py": "y = 1",
        "src/model.py": "",
        "lib/tool.py": "",
    }
    inputs = {tmp_path / name: text for name, text in {"near.txt": "2", "far.txt": "3", **modules}.items()}
    for path, text in inputs.items():
        path.parent.mkdir(exist_ok=True)
        path.write_text(text)
    imports = f"import sys, mine, src.model\nsys.path.append({str(tmp_path / 'lib')!r})\nimport tool"
    obedient.path.write_text(f"{obedient.path.read_text()}\n# %%\n{imports}\n")
    grid = f"notebook: obedient.py\ngrid: {{x: [2], data: [near.txt, {tmp_path / 'far.txt'}]}}"
    (tmp_path / "grid.yaml").write_text(grid)
    assert command("sweep", "grid.yaml", "--out", "serial", "--jobs", 1).code == 0
    serial_kernels = set(obedient.kernels(2))

    dask = cluster()
    hold = obedient.tell("hold", 2)
    sweep = spawn("rarelib", "sweep", "grid.yaml", "--out", "spread", "--scheduler", dask.address)
    wait_until(lambda: "waiting for workers" in sweep.log.read_text())
    # The workers can get these from nowhere but the messages that they are sent.
    for path in [*inputs, obedient.path]:
        path.unlink()
    workers = {worker.pid: worker for worker in (dask.add_worker("one"), dask.add_worker("two"))}
    kernel = wait_until(lambda: set(obedient.kernels(2)) - serial_kernels).pop()
    workers[psutil.Process(kernel).ppid()].kill()
    wait_until(lambda: not is_running(kernel))
    hold.unlink()

    assert exit_code(sweep) == 0, sweep.log.read_text()
    assert (tmp_path / "spread/results.csv").read_bytes() == (tmp_path / "serial/results.csv").read_bytes()
    assert len(set(obedient.kernels(2)) - serial_kernels) == 3


def test_kernels_stop_when_the_command_is_killed_and_runs_fail_when_the_scheduler_is(
    cluster, obedient, spawn, wait_until, is_running, tmp_path
):
    (tmp_path / "grid.yaml").write_text("notebook: obedient.py")
    obedient.tell("hold", 1)
    dask = cluster()
    worker = dask.add_worker("one")
    sweep = spawn("rarelib", "sweep", "grid.yaml", "--scheduler", dask.address)
    [kernel] = wait_until(lambda: obedient.kernels(1))
    sweep.kill()
    wait_until(lambda: not is_running(kernel))
    assert worker.is_alive()

    sweep = spawn("rarelib", "sweep", "grid.yaml", "--scheduler", dask.address)
    wait_until(lambda: len(obedient.kernels(1)) == 2)
    dask.scheduler.kill()
    wait_until(lambda: not sweep.is_alive() and not any(map(is_running, obedient.kernels(1))))
    [complaint] = sweep.log.read_text().splitlines()[1:]
    assert sweep.exitcode == 1 and "has gone, with 1 of 1 runs lost on the cluster" in complaint


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM], ids=lambda how: how.name)
def test_a_scheduler_lost_before_any_worker_joins_gets_one_line(
    how, cluster, obedient, spawn, wait_until, tmp_path
):
    (tmp_path / "grid.yaml").write_text("notebook: obedient.py\nseeds: [1, 2, 3]")
    dask = cluster()
    sweep = spawn("rarelib", "sweep", "grid.yaml", "--scheduler", dask.address)
    wait_until(lambda: "waiting for workers" in sweep.log.read_text())
    os.kill(dask.scheduler.pid, how)
    wait_until(lambda: not sweep.is_alive())
    [complaint] = sweep.log.read_text().splitlines()[2:]
    assert sweep.exitcode == 1 and "has gone, with 3 of 3 runs" in complaint


def test_the_library_gives_the_serial_numbers_on_a_dask_executor(cluster):
    dask = cluster()
    dask.add_worker("one"), dask.add_worker("two")
    model = rl.LognormalSum(np.zeros(4), 0.1 * np.eye(4) + 0.6)
    settings = {"method": "tilted", "n": 400_000, "rng": 5}
    serial = model.sf(30.0, workers=1, **settings)
    with distributed.Client(dask.address, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=120)
        spread = model.sf(30.0, workers=client.get_executor(), **settings)
        tasks = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert (spread.log_value, spread.rel_error, spread.n) == (serial.log_value, serial.rel_error, serial.n)
    assert sum(tasks.values()) > 1


def test_a_scheduler_that_does_not_answer_gets_one_line(command, obedient, monkeypatch):
    monkeypatch.setattr(cluster_module, "CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        result = command("reproduce", obedient.path, "--scheduler", f"127.0.0.1:{deaf.getsockname()[1]}")
    assert result.code == 2 and "cannot reach a Dask scheduler" in result.err and result.err.count("\n") == 1
