"""The caller's side of a run: progress, warnings, and the reasons to stop early."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from types import FrameType

from tqdm.auto import tqdm

from .. import config
from ..config import logger
from ..errors import Stopped, warn_caller
from ..integrators import Schedule
from ..progress import bar_options
from ..waiting import Wait
from .journal import Report


class Control:
    """Shows the reports of a run, and says when it should stop."""

    def __init__(self, schedule: Schedule, progress: bool, walltime: float | None) -> None:
        self._steps, self._progress, self._bar = schedule.steps, progress, None
        # The number of automatic steps is not known beforehand.
        self._total, self._unit = (100, "percent") if schedule.automatic else (self._steps, "step")
        self._deadline = time.monotonic() + (walltime or math.inf)
        self._signal: str | None = None
        self._told: set[str] = set()
        self._stopping: Wait | None = None

    @property
    def reason(self) -> str | None:
        """Why the run should stop, if it should."""
        return self._signal or ("the walltime" if time.monotonic() > self._deadline else None)

    @property
    def signalled(self) -> bool:
        """Whether that reason is a signal."""
        return self._signal is not None

    def is_overdue(self) -> bool:
        """Whether the run was asked to stop so long ago that the last checkpoint must do."""
        if self.reason is None:
            return False
        self._stopping = self._stopping or Wait(config.seconds("stop-within"))
        return self._stopping.is_over(f"a checkpoint to stop at, after {self.reason}")

    def confer(self, report: Report) -> bool:
        """Pass on what is new in a report, and answer whether to stop."""
        if self._progress and report:
            self._show(report)
        notes, cautions = report.get("notes", []), report.get("warnings", [])
        for messages, tell in ((notes, logger.info), (cautions, warn_caller)):
            for message in messages:
                if message not in self._told:
                    self._told.add(message)
                    tell(message)
        return self.reason is not None

    def _show(self, report: Report) -> None:
        step, error = report["step"] * self._total // self._steps, report.get("measured_error")
        if self._bar is None:
            self._bar = tqdm(total=self._total, initial=step, unit=self._unit, **bar_options())
        assert self._bar is not None
        if error is not None and not math.isnan(error):
            self._bar.set_postfix_str(f"measured error {error:.1e}", refresh=False)
        self._bar.update(step - self._bar.n)

    @contextmanager
    def listening(self, to_signals: bool) -> Iterator[None]:
        """Take a first Ctrl-C or any SIGTERM as a wish to stop. A second Ctrl-C interrupts.

        However the run then ends, `Stopped` is raised, so that a loop over runs ends too.
        """
        try:
            with ExitStack() as stack:
                stack.callback(lambda: self._bar is not None and self._bar.close())
                if to_signals and threading.current_thread() is threading.main_thread():
                    for number in (signal.SIGINT, signal.SIGTERM):
                        before = signal.signal(number, self._handle)
                        stack.callback(signal.signal, number, before or signal.SIG_DFL)
                yield
        except Exception as error:
            if self._signal is None or isinstance(error, Stopped):
                raise
            raise Stopped(f"{self._signal} came as the run failed: {error}") from error
        if self._signal is not None:
            raise Stopped(
                f"{self._signal} came as the run finished; its store is complete, and "
                "open_trajectory reads it"
            )

    def _handle(self, number: int, frame: FrameType | None) -> None:
        if number == signal.SIGINT and self._signal == "Ctrl-C":
            raise KeyboardInterrupt
        self._signal = "Ctrl-C" if number == signal.SIGINT else "SIGTERM"
