"""Running a job into a store, where each batch is kept as it ends and only what is missing is computed."""

import math
import os
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dimerode.execution import fingerprint
from dimerode.execution.average import Arrays, conclude, merge
from dimerode.execution.batches import Batches, Job, Report, compute
from dimerode.model.errors import ModelError
from dimerode.model.extras import require_extra
from dimerode.model.limits import require_memory
from dimerode.monitor import Monitor
from dimerode.results.store import Store, claim, is_vacant

FOLD = 16  # a point's batches are replaced by their running sum this often, so that the store does not grow with them
Sums = tuple[Arrays, Report]
Runner = Callable[[Any, Sequence[int], int], Generator[Any, None, None]]  # (work, indices, all batches) → outcomes


def resume(job: Job, path: Path, run: Runner) -> tuple[dict[str, Any], Report]:
    """Finish a job in a store. Its variables come back as lazy arrays."""
    require_extra("store")
    require_memory(
        float(job.layout.member_bytes()), "the result of one member", "keep less with record=, sites= or fewer times"
    )
    store = _open(job, Path(os.path.realpath(path)))
    work = _Work(job, store)
    missing = [block for block in range(store.blocks) if store.report(block) is None]
    if work.per_block > 1:
        _average(work, missing, run)
    elif missing:
        with closing(run(work, missing, store.blocks)) as outcomes:
            for _ in outcomes:
                pass
    store.require_present()
    with store.reading():
        report = reduce(Report.merged, (Report(**store.report(block)) for block in range(store.blocks)))
    for batches in store.saved_sums():
        store.drop_sums(batches)
    store.finish(report.attrs())
    return {str(name): array.data for name, array in store.dataset().data_vars.items()}, report


def _open(job: Job, path: Path) -> Store:
    """The store of this job, made if there is none. Another job's is refused before anything is written."""
    sweep = job.sweep
    if made := is_vacant(path):
        run = {
            "shape": list(sweep.shape),
            "batch": list(Batches(sweep.shape, job.batch_size()).chunk),
            "variables": list(_variables(job)),
            "settings": fingerprint.settings(job),
        }
        made = claim(path, run, fingerprint.take(job))
    store = Store(path)
    if not made:
        _require_same(job, store)
    if not store.is_laid_out():
        store.lay_out(_skeleton(job))
    return store


def _require_same(job: Job, store: Store) -> None:
    stored, settings, ensemble = store.fingerprint(), store.run["settings"], job.sweep.ensemble
    with store.reading():
        if ensemble is not None and ensemble.seed is None and settings["seed"] is not None:
            job.sweep.seed = int(settings["seed"])
        job.layout.drop_optional(kept=store.run["variables"])
        different, completed = fingerprint.compare(job, settings, stored)
    if different:
        raise ModelError(
            f"the store {store.path} holds another run, which differs in {'; '.join(different)}. It is left as it "
            "is; name a new store, or delete this one"
        )
    if completed:
        store.write_fingerprint({**stored, **completed})


def _variables(job: Job) -> Iterator[str]:
    for name in job.layout.variables:
        yield from (name, f"{name}_sem") if job.averaged and name != "check_error" else (name,)


def _skeleton(job: Job) -> xr.Dataset:
    """The result, with variables that hold nothing."""
    import dask.array  # slow to import

    layout, lead, arrays = job.layout, job.sweep.shape[: -1 if job.averaged else None], {}
    for name in _variables(job):
        own = name if name in layout.variables else name.removesuffix("_sem")
        kind = np.dtype(layout.variables[own][1] if name == own else float)
        arrays[name] = dask.array.empty((*lead, *layout.shape(own)), dtype=kind, chunks=-1)
    return layout.dataset(arrays, job.attrs())


class _Work:
    """Computes a batch and writes it, wherever it runs. The batches are the store's, whatever the job would choose."""

    def __init__(self, job: Job, store: Store) -> None:
        self.job, self.store = job, store
        self.batches = Batches(job.sweep.shape, math.prod(store.run["batch"]))
        self.per_block = len(self.batches) // store.blocks  # above 1 if one point's mean takes many batches
        with store.reading():
            if (self.batches.shape, self.batches.chunk) != (tuple(store.run["shape"]), tuple(store.run["batch"])):
                raise ValueError("its batches do not fit its sweep")

    def __call__(self, index: int, monitor: Monitor) -> Sums | None:
        store, own = self.store, range(index, index + 1)
        if self.per_block == 1:
            if store.report(index) is None:  # another run, or a worker that was lost, may have got here first
                self.write(index, compute(self.job, *self.batches.members(index), monitor))
            return None
        if not (sums := self.read_sums(own)):
            sums = compute(self.job, *self.batches.members(index), monitor)
            store.write_sums(own, sums[0], sums[1]._asdict())
        return sums

    def read_sums(self, batches: range) -> Sums | None:
        found = self.store.read_sums(batches)
        return None if found is None else (found[0], Report(**found[1]))

    def write(self, block: int, outcome: Sums) -> None:
        job, (arrays, report) = self.job, outcome
        arrays = conclude(arrays, job.layout.variables, job.derive) if job.averaged else arrays
        self.store.write(block, arrays, report._asdict())


def _average(work: _Work, missing: list[int], run: Runner) -> None:
    """Finish the points whose samples fill many batches. Their sums are added in order, as they are in memory."""
    store, size = work.store, work.per_block
    begun: dict[int, tuple[range, Sums]] = {}
    for kept in sorted(store.saved_sums(), key=len):
        if kept.start % size == 0 and 1 < len(kept) < size and (found := work.read_sums(kept)):
            begun[kept.start // size] = kept, found
    todo = {
        block: range(begun[block][0].stop if block in begun else block * size, (block + 1) * size) for block in missing
    }
    if not todo:
        return
    with closing(run(work, [index for rest in todo.values() for index in rest], len(work.batches))) as outcomes:
        for block, rest in todo.items():
            spent, total = ([begun[block][0]], begun.pop(block)[1]) if block in begun else ([], None)
            for index in rest:
                sums, report = next(outcomes)
                total = (sums, report) if total is None else (merge(total[0], sums), total[1].merged(report))
                spent.append(range(index, index + 1))
                if index == rest[-1]:
                    work.write(block, total)
                elif len(spent) > FOLD:
                    store.write_sums(range(block * size, index + 1), total[0], total[1]._asdict())
                else:
                    continue
                for batches in spent:
                    store.drop_sums(batches)
                spent = [range(block * size, index + 1)]
        next(outcomes, None)  # completes the progress bar
