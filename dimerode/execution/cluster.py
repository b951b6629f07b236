"""Batches on a Dask cluster: the side of the process that asks for them."""

import pickle
import secrets
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager, suppress
from typing import Any

from dimerode.execution.batches import BATCH_BYTES
from dimerode.model.errors import ModelError, SolverError
from dimerode.model.extras import require_extra
from dimerode.model.numbers import brief

BACKLOG = 32  # the fewest tasks that are submitted ahead, so that a cluster which adapts sees a reason to grow
TASK_SECONDS = 1.0  # Dask spends milliseconds on each task, so short batches share one
PATIENCE = 10  # seconds for a scheduler to answer


@contextmanager
def connect(address: str) -> Iterator[Any]:
    """A client of the scheduler at `address`. It is not Dask's default, so a lazy result outlives it."""
    require_extra("cluster")
    from distributed import Client  # slow to import

    example = "give the address that it printed, such as tcp://127.0.0.1:8786"
    if not isinstance(address, str) or not address.strip():  # Dask would start a cluster of its own
        raise ModelError(f"the scheduler is {brief(address)}; {example}")
    try:
        client = Client(address, timeout=PATIENCE, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise ModelError(f"no Dask scheduler answers at {address!r} ({error}); start one, and {example}") from error
    with client:
        yield client


class Cluster:
    """One run on a client's workers. Each of them is sent the work once, and then only the numbers of batches."""

    def __init__(self, work: Callable[..., Any], client: Any) -> None:
        import cloudpickle

        from dimerode.execution.worker import Shipment, run_task  # these need the extra

        if client.status != "running":
            raise ModelError(f"Execution: the client is {client.status}; connect a new one")
        try:
            shipment = Shipment(cloudpickle.dumps(work))
        except Exception as error:
            raise ModelError(
                f"the network cannot be sent to the cluster ({error}); its callables must hold no open file or lock"
            ) from error
        self.client, self.run_task, self.executor = client, run_task, client.get_executor(pure=False)
        self.threads, self.counted = 0, -float("inf")
        self.bundle = 1  # the batches that a task may take, by what the last task's cost
        with self._connected():
            for _ in range(2):
                with suppress(OSError):  # a worker was lost meanwhile
                    return self._ship(shipment)
            self._ship(shipment)

    def _ship(self, shipment: Any) -> None:
        """The scheduler gives a plugin to workers that come later too, as it cannot do with scattered data."""
        self.name = f"dimerode-{secrets.token_hex(8)}"
        try:
            self.client.register_plugin(shipment, name=self.name)
        except BaseException as error:
            self._recall()
            if isinstance(error, ImportError):
                raise ModelError(f"the cluster lacks a package ({error}); install dimerode on all of it") from error
            raise

    def _recall(self) -> None:
        with suppress(Exception):  # it must not hide why the run ended
            self.client.unregister_worker_plugin(self.name)

    def room(self) -> int:
        """How many tasks to keep submitted. Workers come and go."""
        if time.monotonic() > self.counted + 1:
            with self._connected():
                self.threads, self.counted = sum(self.client.nthreads().values()), time.monotonic()
        return max(BACKLOG, 4 * self.threads)

    def start(self, waiting: deque[int]) -> tuple[Future[Any], Callable[[], float]]:
        """Submit a task. They shrink towards the end of the run, so that the workers finish together."""
        count = max(1, min(self.bundle, len(waiting) // (4 * max(self.threads, 1))))
        with self._connected():
            future = self.executor.submit(self.run_task, self.name, [waiting.popleft() for _ in range(count)])
        return future, lambda: count * future.done()

    def outcomes(self, future: Future[Any]) -> Iterator[Any]:
        """What the work returned for each batch of a task."""
        from distributed import KilledWorker

        try:
            packed, seconds = future.result()
        except CancelledError as error:
            raise _lost() from error
        except KilledWorker as error:
            raise SolverError(
                "a batch was lost with every worker that took it; look in their logs, and give each more memory or time"
            ) from error
        outcomes = pickle.loads(packed)
        self.bundle = int(len(outcomes) * min(TASK_SECONDS / max(seconds, 1e-3), BATCH_BYTES / len(packed)))
        for outcome in outcomes:
            if isinstance(outcome, Exception):
                raise outcome
            yield outcome

    @contextmanager
    def _connected(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if isinstance(error, OSError) or self.client.status != "running":
                raise _lost() from error
            raise

    def close(self) -> None:
        """Cancel what is outstanding, and stop what is running."""
        if self.client.status == "running":
            with suppress(Exception):
                self.executor.shutdown(wait=False)
            self._recall()


def _lost() -> SolverError:
    return SolverError("the cluster was lost, or the run was cancelled on it; run again, with a store to keep the work")
