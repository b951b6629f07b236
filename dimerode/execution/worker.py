"""Batches on a Dask cluster: the side of its workers."""

import ctypes
import os
import pickle
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import cloudpickle
import numpy as np
from distributed import Reschedule, WorkerPlugin, get_worker

from dimerode import __version__
from dimerode.model.errors import ModelError, SolverError


def _keep_freed_memory(keep: bool) -> None:
    """Dask has glibc return freed memory at once, so each batch would fault all its arrays in again."""
    with suppress(KeyError, ValueError, OSError, AttributeError, TypeError):  # not so set, or another C library
        dasks, mallopt = int(os.environ["MALLOC_TRIM_THRESHOLD_"]), ctypes.CDLL(None).mallopt
        mallopt(-1, max(dasks, 2**26) if keep else dasks)  # M_TRIM_THRESHOLD
        mallopt(-3, 2**25 if keep else 2**17)  # M_MMAP_THRESHOLD: the most that glibc would choose, and its default


class Shipment(WorkerPlugin):
    """A run's work, on a worker for as long as the run lasts. It is unpacked by the first batch."""

    def __init__(self, packed: bytes) -> None:
        self.packed, self.version = packed, __version__
        self.work: Callable[..., Any] | None = None

    def setup(self, worker: Any) -> None:
        self.stop, self.lock = np.zeros(1, np.int64), threading.Lock()
        _keep_freed_memory(True)

    def teardown(self, worker: Any) -> None:
        """Dask cannot interrupt a task, but the kernel watches this flag."""
        self.stop[0] = 1
        _keep_freed_memory(False)

    def unpacked(self) -> Callable[..., Any]:
        if self.version != __version__:
            raise ModelError(f"a worker has dimerode {__version__}, not {self.version}; install the same on all")
        with self.lock:
            if self.work is None:
                try:
                    self.work = pickle.loads(self.packed)
                except (ImportError, AttributeError) as error:
                    raise ModelError(
                        f"a worker cannot find one of the network's callables ({error}); install its module there, "
                        "or define it in the script that you run"
                    ) from error
            return self.work


def run_task(name: str, indices: list[int]) -> tuple[bytes, float]:
    """The outcomes of some batches of the shipment `name`, and the seconds that they took.

    They are pickled together, since Dask would send each small array by itself. An error that is the user's to read
    ends the list, and is not raised, so Dask does not log it.
    """
    from dimerode.monitor import Monitor, Stopped

    shipment: Any = get_worker().plugins.get(name)
    if shipment is None:
        raise Reschedule
    outcomes, begun = [], time.monotonic()
    try:
        work = shipment.unpacked()
        for index in indices:
            monitor = Monitor(1, shipment.stop)
            monitor.poll()
            outcomes.append(work(index, monitor))
    except Stopped:  # the run is over, or this worker is closing and another must take the task
        raise Reschedule from None
    except (ModelError, SolverError, OSError) as error:
        outcomes.append(error)
    return cloudpickle.dumps(outcomes), time.monotonic() - begun
