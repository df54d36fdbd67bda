"""Make native code for another width of tile than this CPU would get."""

import platform
from functools import partial

import pytest

from dorkdask.evaluation.native import batch, jit
from dorkdask.evaluation.native.machine import Tile

BASELINE = jit.Target("x86-64", "", 2)
IS_X86 = platform.machine() in {"x86_64", "AMD64"}
X86 = pytest.mark.skipif(not IS_X86, reason="needs an x86 CPU")

WIDTHS = [(None, 1), (BASELINE, 2), (None, 2), (BASELINE, 1)]
"""A target other than the host, and the registers to a row."""


def use_width(monkeypatch, target, registers):
    if target is not None and IS_X86:
        monkeypatch.setattr(jit, "host", lambda: target)
    monkeypatch.setattr(batch, "Tile", partial(Tile, registers))
