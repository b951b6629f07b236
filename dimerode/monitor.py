"""How a batch hears that it must stop, and reports on its work."""

import math
import threading
import time
from collections import Counter
from typing import Any

import numpy as np


class Stopped(Exception):
    """The run was interrupted, or another of its batches failed."""


class Monitor:
    """One batch's link to the run that it is part of: its threads, the signal to stop, and what it has to report.

    With a `patience`, in seconds, the batch is stopped as soon as it is seen to need longer.
    """

    def __init__(self, threads: int = 1, stop: np.ndarray | None = None, patience: float = math.inf) -> None:
        self.threads, self.deadline = threads, time.monotonic() + patience
        self.stop = np.zeros(1, np.int64) if stop is None else stop
        self.kernel = np.zeros(3)  # the kernel writes its progress, its steps and its stages here
        self.window = (0.0, 0.0)  # where in the batch the kernel's current call begins, and its share of it
        self.counts: Counter[str] = Counter()
        self.labels: dict[str, str] = {}
        self.warnings: list[str] = []
        self.alerts: list[str] = []

    def alert(self, message: str) -> None:
        """Warn the user now, while the run goes on. Only the first alert of a run is shown, and none is stored."""
        self.alerts.append(message)

    def fraction(self) -> float:
        """How much of the batch is done."""
        return min(1.0, self.window[0] + self.window[1] * self.kernel[0])

    def poll(self, ahead: float = 0.0) -> None:
        """Give up if the run has been stopped. `ahead` is roughly the seconds until the next poll."""
        if self.stop[0] or time.monotonic() + ahead > self.deadline:
            raise Stopped

    def together(self, work: Any, team: int) -> Any:
        """Run work(rank) on a team of threads, and return what rank 0 does."""
        others = [threading.Thread(target=work, args=(rank,), daemon=True) for rank in range(1, team)]
        for thread in others:
            thread.start()
        result = work(0)
        for thread in others:
            thread.join()
        return result
