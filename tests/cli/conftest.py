import os
import shlex
import signal
import subprocess
import sys
import time

import pytest
from click.testing import CliRunner

from dorkdask.cli import main

# u' = -rate u, whose solution every test can write down.
DECAY = """
import numpy as np, scipy.stats as st, dorkdask as dk

x = np.linspace(1, 2, 8)

def rhs(t, u, p):
    return -p["rate"] * u

decay = dk.Ensemble(
    rhs, lambda p: x[:, None] * p["start"], (0, 1), size=6, coords={"x": x},
    parameters={"rate": st.uniform(0.5, 1), "start": st.uniform(1, 1)},
)
"""
DECAY_RUN = """
problem = "model.py:decay"
dt = 0.05
rank = 1
save_every = 0.5
integrator = { name = "GdDORK", order = 4 }
"""


class Terminal:
    """Runs the command in this process, in an empty folder."""

    def __init__(self, folder):
        self.folder = folder

    def __call__(self, line, code=0):
        result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
        assert result.exit_code == code, result.output
        assert "Traceback" not in result.output
        return result

    def error(self, line, code=1):
        """The one message with which a command fails."""
        result = self(line, code)
        assert not result.stdout
        assert ("\n" + result.stderr).count("\nError: ") == 1, result.stderr
        assert "--debug" not in result.stderr, f"not foreseen: {result.stderr}"
        return result.stderr.splitlines()[-1]

    def write(self, name, text):
        path = self.folder / name
        path.parent.mkdir(exist_ok=True)
        path.write_text(text)

    def write_decay(self, model="", run="", before_return=""):
        """The decay model and its run file, with lines added to each and to ``rhs``."""
        source = DECAY.replace("    return -p", f"    {before_return}\n    return -p")
        self.write("case/model.py", source + model)
        self.write("case/run.toml", DECAY_RUN + run)


@pytest.fixture
def cli(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Terminal(tmp_path)


@pytest.fixture
def spawn(tmp_path):
    """Starts ``python -m ...`` in a process group of its own, as a terminal does."""
    processes = []

    def start(line, **environment):
        process = subprocess.Popen(
            [sys.executable, "-m", *shlex.split(line)],
            cwd=tmp_path,
            env=os.environ | environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            start_new_session=True,
            # A test runner in the background would hand on an ignored SIGINT.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        processes.append(process)
        return process

    yield start
    for process in processes:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
        process.stdout.close()
        process.wait()


@pytest.fixture
def wait_until():
    def wait(condition, seconds=90):
        deadline = time.monotonic() + seconds
        while not condition():
            assert time.monotonic() < deadline
            time.sleep(0.05)

    return wait
