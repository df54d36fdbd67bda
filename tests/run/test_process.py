"""What a run asks of its process, and leaves of that: memory and signals."""

import os
import platform
import signal
import subprocess
import sys

import pytest

import dorkdask as dk
from dorkdask.store import Writer
from tests.run.run_cases import kpp

glibc = pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the settings are glibc's")

_ALLOCATOR = """
import resource
import psutil
import dorkdask as dk
from dorkdask.run.process import tuned

def faults():
    before = resource.getrusage(resource.RUSAGE_THREAD).ru_minflt
    bytearray(2**24)
    return resource.getrusage(resource.RUSAGE_THREAD).ru_minflt - before

def kept():
    before = psutil.Process().memory_info().rss
    arrays = [bytearray(2**22) for _ in range(30)]
    pin = bytearray(2**22)
    del arrays
    return (psutil.Process().memory_info().rss - before) >> 20

dk.solve(dk.problems.fisher_kpp(points=20, members=10), dt=0.5, rank=3)
print(kept())
with tuned():
    print(*[faults() for _ in range(3)][::2])
"""


@glibc
@pytest.mark.slow
@pytest.mark.parametrize("nanny", [True, False])
def test_a_run_reuses_freed_pages_and_its_process_does_not_keep_them_afterwards(nanny):
    environment = {k: v for k, v in os.environ.items() if not k.startswith("MALLOC_")}
    environment |= {"MALLOC_TRIM_THRESHOLD_": "65536"} if nanny else {}
    output = subprocess.check_output([sys.executable, "-c", _ALLOCATOR], env=environment)
    megabytes, first, later = map(int, output.split())
    assert megabytes < 12
    assert later < first / 10


def signal_at_the_last_commit(monkeypatch, number, error=None):
    commit = Writer.commit

    def signalling(self, records, status="running", *more, **keywords):
        if status == "finished":
            signal.raise_signal(number)
            if error:
                raise error
        commit(self, records, status, *more, **keywords)

    monkeypatch.setattr(Writer, "commit", signalling)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("pilots", ["all", 16])
def test_a_signal_as_a_run_finishes_is_not_lost(number, pilots, monkeypatch, tmp_path):
    signal_at_the_last_commit(monkeypatch, number)
    before = signal.getsignal(number)
    with pytest.raises(dk.Stopped):
        dk.solve(kpp(), dt=0.5, rank=3, pilots=pilots, store=tmp_path)
    assert dk.open_trajectory(tmp_path).dorkdask_status == "finished"
    assert signal.getsignal(number) is before


def test_a_signal_as_a_run_fails_is_not_lost(monkeypatch, tmp_path):
    signal_at_the_last_commit(monkeypatch, signal.SIGINT, dk.BlowUpError("too hot"))
    with pytest.raises(dk.Stopped, match="too hot"):
        dk.solve(kpp(), dt=0.5, rank=3, store=tmp_path)
