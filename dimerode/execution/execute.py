"""Where and how a run's batches are computed, and how they come together as a dataset."""

import os
import sys
import time
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np
import xarray as xr

from dimerode.execution.average import Arrays, conclude, merge
from dimerode.execution.batches import Batches, Job, Report, compute, one_blas_thread
from dimerode.execution.threads import Threads
from dimerode.model.errors import ModelError
from dimerode.model.limits import require_memory
from dimerode.model.numbers import brief, whole_number
from dimerode.monitor import Monitor, Stopped
from dimerode.results.atomic import as_path

PATIENCE = 0.05  # seconds that a run may hold the calling thread, where Ctrl-C cannot reach a kernel
QUIET = 2.0  # seconds before a progress bar appears by itself


@dataclass(frozen=True)
class Execution:
    """How to run. No choice here changes a result.

    Args:
        workers: The number of threads; by default, the cores that this process may use. A cluster has its own.
        progress: Whether to show a progress bar; by default on long runs, in a terminal or a notebook.
        client: A `dask.distributed.Client`, to spread the batches over its cluster.
        store: The path of a Zarr store. Each batch is written as it ends, the same call resumes from what is
            there, and the result is read from it lazily.
    """

    workers: int | None = None
    progress: bool | None = None
    client: Any = None
    store: str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        if self.workers is not None:
            object.__setattr__(self, "workers", whole_number(self.workers, "Execution: workers", 1))
        if self.client is not None and (not hasattr(self.client, "register_plugin") or self.client.asynchronous):
            raise ModelError(
                f"Execution: client is {brief(self.client)}; give dask.distributed.Client(cluster or address), "
                "without asynchronous=True"
            )
        if self.store is not None:
            as_path(self.store)
            if not os.fspath(self.store) or "://" in os.fspath(self.store):
                raise ModelError(f"Execution: store is {brief(self.store)}; name a folder on disk, such as 'run.zarr'")


class Pool(Protocol):
    """Where the batches of one run are computed."""

    def room(self) -> int:
        """How many tasks to keep started."""

    def start(self, waiting: deque[int]) -> tuple[Future[Any], Callable[[], float]]:
        """Queue a task that takes one or more of the waiting batches. The function tells how many it has done."""

    def outcomes(self, future: Future[Any]) -> Iterable[Any]:
        """What the work returned for each batch of a task that has ended. A batch's error is raised in its turn."""

    def close(self) -> None:
        """Drop what is queued, and stop what is running."""


def usable_cores() -> int:
    """The cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def execute(job: Job, execution: Execution | None) -> xr.Dataset:
    """Compute every batch of a job."""
    execution = Execution() if execution is None else execution
    if not isinstance(execution, Execution):
        raise ModelError(f"execution is {brief(execution)}; give dm.Execution(...)")
    job.layout.require_free_names()
    with one_blas_thread(job):
        if execution.store is None:
            arrays, report = _at_once(job, execution) or _in_memory(
                job, Batches(job.sweep.shape, job.batch_size()), execution
            )
        else:
            from dimerode.execution.resume import resume  # most runs need none of it

            arrays, report = resume(job, as_path(execution.store), partial(run_batches, execution))
    for message in report.warnings:
        warnings.warn(message, stacklevel=3)
    return job.layout.dataset(arrays, {**job.attrs(), **report.attrs()})


def _at_once(job: Job, execution: Execution) -> tuple[Arrays, Report] | None:
    """A small single run, on the calling thread, since another takes as long to start; None if it is not quick."""
    if job.sweep.dims or execution.progress or execution.client is not None or not job.is_small:
        return None
    try:
        arrays, report = compute(job, 0, 1, Monitor(patience=PATIENCE))
    except Stopped:
        return None
    return {name: array[0] for name, array in arrays.items()}, report


def _batch(job: Job, batches: Batches, into: Arrays, index: int, monitor: Monitor) -> tuple[Arrays, Report]:
    start, stop = batches.members(index)
    return compute(job, start, stop, monitor, {name: array[start:stop] for name, array in into.items()} or None)


def _in_memory(job: Job, batches: Batches, execution: Execution) -> tuple[Arrays, Report]:
    sweep, layout = job.sweep, job.layout
    shape = sweep.shape[:-1] if job.averaged else sweep.shape
    rows = sweep.size // sweep.shape[-1] if job.averaged else sweep.size
    require_memory(
        min(rows, 1e300) * layout.member_bytes() * (1 + job.averaged),
        "the result",
        "keep less with record=, sites= or fewer times, average the ensemble, or write it to disk with "
        "dm.Execution(store=...)",
    )
    in_place = not job.averaged and execution.client is None  # threads write straight into the result
    flat = layout.allocate(rows) if in_place else {}
    work, report = partial(_batch, job, batches, flat if in_place else {}), Report({}, {}, [])
    with closing(run_batches(execution, work, range(len(batches)), len(batches))) as outcomes:
        for row, arrays, part in _whole_points(job, outcomes):
            report = report.merged(part)
            for name, array in () if in_place else arrays.items():
                if name not in flat:
                    flat[name] = np.empty((rows, *array.shape[1:]), array.dtype)
                flat[name][row : row + len(array)] = array
    return {name: array.reshape(shape + array.shape[1:]) for name, array in flat.items()}, report


def _whole_points(job: Job, outcomes: Iterable[tuple[Arrays, Report]]) -> Iterator[tuple[int, Arrays, Report]]:
    """Every batch's outcome in order, as finished rows of the result, each with its first row.

    If the job is averaged, a row is a point of the sweep, and a batch that does not complete one gives no arrays.
    """
    row, sums = 0, None
    for arrays, report in outcomes:
        if job.averaged:
            sums = arrays if sums is None else merge(sums, arrays)
            arrays = {}
            if sums["count"][0] == job.sweep.shape[-1]:
                arrays, sums = conclude(sums, job.layout.variables, job.derive), None
        yield row, arrays, report
        row += len(next(iter(arrays.values()), ()))


def run_batches(
    execution: Execution, work: Callable[[int, Monitor], Any], indices: Sequence[int], total: int
) -> Generator[Any, None, None]:
    """work(index, monitor) for some of `total` batches; the results come in order, and few are held at once.

    The calling thread only waits, so that Ctrl-C reaches it at once. Closing the generator stops the others.
    """
    waiting, running = deque(indices), deque[tuple[Future[Any], Callable[[], float]]]()
    bar, done = _Bar(execution.progress, total), total - len(indices)
    pool: Pool
    if execution.client is None:
        pool = Threads(work, execution.workers or usable_cores(), len(indices))
    else:
        from dimerode.execution.cluster import Cluster  # most runs need none of it

        pool = Cluster(work, execution.client)
    try:
        while waiting or running:
            while waiting and len(running) < pool.room():
                running.append(pool.start(waiting))
            if wait([running[0][0]], 0.1).done:
                for outcome in pool.outcomes(running.popleft()[0]):
                    done += 1
                    yield outcome
            bar.show(done + sum(progress() for _, progress in running))
    finally:
        pool.close()
        bar.close()


class _Bar:
    """A progress bar that appears when it is asked for, or when a run has become long and someone is watching."""

    def __init__(self, wanted: bool | None, total: int) -> None:
        watched = "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())
        self.due = time.monotonic() + (0 if wanted else QUIET if wanted is None and watched else np.inf)
        self.total = total
        self.bar: Any = None

    def show(self, done: float) -> None:
        if self.bar is None and time.monotonic() >= self.due:
            from tqdm import tqdm

            layout = "{percentage:3.0f}%|{bar}| {elapsed}, {remaining} to go"
            self.bar = tqdm(total=self.total, initial=done, bar_format=layout, smoothing=0)
        if self.bar is not None:
            self.bar.update(max(0, min(done, self.total) - self.bar.n))

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
