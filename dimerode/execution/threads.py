"""Batches on threads that never hold up an interrupted program."""

import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any

import numpy as np

from dimerode.monitor import Monitor


class Threads:
    """Like ThreadPoolExecutor, whose threads Python would wait for at exit, even inside a long LAPACK call."""

    def __init__(self, work: Callable[[int, Monitor], Any], workers: int, batches: int) -> None:
        self.work, self.workers = work, workers
        self.team = max(1, workers // batches)  # workers that have no batch of their own help with another's
        self.stop = np.zeros(1, np.int64)
        self.tasks: SimpleQueue[Any] = SimpleQueue()
        self.threads = [threading.Thread(target=self._serve, daemon=True) for _ in range(min(workers, batches))]
        for thread in self.threads:
            thread.start()

    def room(self) -> int:
        """How many batches to keep started."""
        return 4 * self.workers

    def start(self, waiting: deque[int]) -> tuple[Future[Any], Callable[[], float]]:
        """Queue the first waiting batch. The function tells how much of it is done."""
        future, monitor = Future[Any](), Monitor(self.team, self.stop)
        self.tasks.put((future, waiting.popleft(), monitor))
        return future, lambda: 1 if future.done() else monitor.fraction()

    def outcomes(self, future: Future[Any]) -> list[Any]:
        """What the work returned."""
        return [future.result()]

    def _serve(self) -> None:
        while (task := self.tasks.get()) and not self.stop[0]:
            future, index, monitor = task
            try:
                future.set_result(self.work(index, monitor))
            except BaseException as error:
                future.set_exception(error)

    def close(self) -> None:
        """Drop what is still queued, and give what is running a moment to end."""
        self.stop[0] = 1
        for _ in self.threads:
            self.tasks.put(None)
        for thread in self.threads:
            thread.join(0.5 / len(self.threads))
