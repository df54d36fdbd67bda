"""The command with real processes: its own workers, signals, and a cluster behind TLS."""

import json
import os
import shutil
import signal
import socket
import subprocess
from pathlib import Path

import dask
import numpy as np
import psutil
import pytest
import xarray as xr
import yaml

import dorkdask as dk

ROOT = Path(__file__).parents[2]
RUN = "run case/run.toml -o out.zarr"
# Slow for as long as the file "slow" exists.
SLOW = (
    'import os, time; t > 0.1 and os.path.exists("slow") and (open("busy", "w"), time.sleep(0.1))'
)

posix = pytest.mark.skipif(os.name != "posix", reason="uses process groups")


def field(store):
    ds = dk.open_trajectory(store)
    return (ds.field if "field" in ds else xr.dot(ds.modes, ds.coefficients, dim="mode")).load()


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.fixture
def busy_run(cli, spawn, wait_until):
    """A command in the middle of its time loop, and the processes that it started."""
    cli.write_decay(before_return=SLOW)
    cli.write("slow", "")
    process = spawn(f"dorkdask {RUN} --workers 2 --end 4")
    wait_until(lambda: (cli.folder / "busy").exists() or process.poll() is not None)
    assert process.poll() is None, process.stdout.read()
    return process, psutil.Process(process.pid).children(recursive=True)


@posix
@pytest.mark.parametrize(
    "number",
    [signal.SIGINT, signal.SIGTERM],
    ids=["Ctrl-C", "SIGTERM"],
)
@pytest.mark.slow
def test_a_signal_to_the_whole_group_stops_at_a_checkpoint(cli, busy_run, wait_until, number):
    process, children = busy_run
    os.killpg(process.pid, number)
    output = process.communicate(timeout=60)[0]
    assert process.returncode == 75, output
    assert "--resume" in output
    assert "Traceback" not in output
    assert "Warning" not in output
    wait_until(lambda: all(map(has_ended, children)), seconds=10)
    assert dk.open_trajectory("out.zarr").attrs["dorkdask_status"] == "stopped"
    (cli.folder / "slow").unlink()
    cli(f"{RUN} --resume --end 4")
    cli("run case/run.toml -o unbroken.zarr --end 4")
    xr.testing.assert_allclose(field("out.zarr"), field("unbroken.zarr"), rtol=1e-9)


@posix
@pytest.mark.slow
def test_workers_listen_on_loopback_and_do_not_outlive_a_killed_command(busy_run, wait_until):
    process, children = busy_run
    listening = [
        connection.laddr
        for each in (psutil.Process(process.pid), *children)
        for connection in each.net_connections()
        if connection.status == psutil.CONN_LISTEN
    ]
    assert {address.ip for address in listening} == {"127.0.0.1"}
    assert 8787 not in {address.port for address in listening}
    assert len(children) >= 2
    process.kill()
    wait_until(lambda: all(map(has_ended, children)), seconds=10)


def test_a_scheduler_that_does_not_answer(cli):
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{silent.getsockname()[1]}"
        line = f"run oscillators -o out.zarr --wait 0.2 --scheduler {address}"
        assert f"no connection to the scheduler at {address}" in cli.error(line)
        silent.listen()
        assert "nothing answers" in cli.error(line)
        assert "needs a certificate" in cli.error(line.replace(address, f"tls://{address}"))
        assert "tcp://host:port" in cli.error(line.replace(address, f"http://{address}"))
    assert "No such file" in cli.error(line.replace(address, "scheduler.json"))
    assert not list(cli.folder.iterdir())


def certificates(folder):
    subprocess.run([ROOT / "deploy/tls/make-certificates.sh", folder], check=True)
    return folder / "dask.yaml"


def configured(file):
    return dask.config.set(dask.config.merge(dask.config.config, yaml.safe_load(file.read_text())))


@posix
@pytest.mark.skipif(shutil.which("openssl") is None, reason="needs openssl")
@pytest.mark.slow
def test_a_cluster_behind_tls_that_cannot_import_the_model(cli, spawn, wait_until):
    config = certificates(cli.folder / "tls")
    network = "--protocol tls --host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0"
    common = f"{network} --scheduler-file scheduler.json"
    spawn(f"dask scheduler {common} --port 0", DASK_CONFIG=str(config))
    for _ in range(2):
        spawn(f"dask worker {common} --no-nanny --nthreads 1", DASK_CONFIG=str(config))
    joined = "--scheduler scheduler.json --workers 2"

    cli.write_decay("import rates.laws; from rates.laws import limit", before_return="limit(t, p)")
    cli.write("case/rates/__init__.py", "")
    cli.write(
        "case/rates/laws.py",
        "import os\nimport numpy as np\n"
        "def limit(t, p):\n"
        "    open(f'pid-{os.getpid()}-{t > 0}', 'w').close()\n"
        "    assert t < 1.2, 'too late'\n",
    )
    with configured(config):
        cli(f"{RUN} {joined}")
        computed = {file.name for file in cli.folder.glob("pid-*-True")}
        assert len(computed - {f"pid-{os.getpid()}-True"}) == 2
        message = cli.error(f"{RUN} {joined} --resume --end 2")
        assert "laws.py, line 5, in limit: AssertionError: too late" in message
        assert "has 2 of 3" in cli.error(f"{RUN} {joined} --workers 3 --wait 0.3")
    cli("run case/run.toml -o alone.zarr")
    shared = field("out.zarr").sel(time=[0, 0.5, 1])
    np.testing.assert_allclose(shared, field("alone.zarr"), rtol=1e-9)

    # Neither a plain connection nor another cluster's certificate is let in.
    address = json.loads((cli.folder / "scheduler.json").read_text())["address"]
    attempt = "run oscillators -o no.zarr --wait 1 --scheduler "
    assert "no connection" in cli.error(attempt + address.replace("tls://", "tcp://"))
    other = certificates(cli.folder / "other")
    with configured(other):
        assert "certificate" in cli.error(attempt + address)
        (cli.folder / "other" / "client.key").unlink()
        assert "other/client.key" in cli.error(attempt + address)
