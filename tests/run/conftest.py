import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import pytest

from dorkdask.run import control
from dorkdask.run.cluster import groups as workers
from tests.run.faults import METHODS, Braked


@pytest.fixture(
    params=[pytest.param(name, marks=[pytest.mark.slow] * (name != "default")) for name in METHODS]
)
def method(request):
    return request.param


@pytest.fixture
def run(method, tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "_WORTH_A_START", 0)  # new workers are taken in at once
    return Braked(tmp_path, method)


@pytest.fixture
def use_up_walltime(monkeypatch):
    """A function that makes a day go by for the runs of this test."""
    days = []
    clock = SimpleNamespace(monotonic=lambda: time.monotonic() + 86400 * len(days))
    monkeypatch.setattr(control, "time", clock)
    return lambda: days.append(1)


class Program(subprocess.Popen):
    """``python -m ...`` in a process group of its own, as a terminal starts it."""

    def __init__(self, log, arguments, prefix, environment):
        self._log = log
        with log.open("w") as file:
            super().__init__(
                [*prefix, sys.executable, "-m", *map(str, arguments)],
                cwd=Path(__file__).parents[2],
                env=os.environ | environment,
                stdout=subprocess.PIPE,
                stderr=file,
                start_new_session=True,
                # A test runner in the background would hand on an ignored SIGINT.
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
            )

    def log(self):
        return self._log.read_text()

    def answer(self):
        """What it prints, once it has ended well."""
        output = self.communicate(timeout=200)[0]
        assert self.returncode == 0, self.log()
        return json.loads(output)


@pytest.fixture
def start(tmp_path):
    """Starts programs, which end with the test."""
    programs = []

    def started(*arguments, prefix=(), **environment):
        programs.append(Program(tmp_path / f"log-{len(programs)}", arguments, prefix, environment))
        return programs[-1]

    yield started
    for program in programs:
        if program.poll() is None:
            with suppress(ProcessLookupError):
                os.killpg(program.pid, signal.SIGKILL)
        program.stdout.close()
        program.wait()
