"""How threads share one large run, and how Python stops a kernel."""

import sys
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from dimerode.kernel.options import inline, intrinsic

SPINS = 2000


@intrinsic
def peek(typing: Any, flag: Any) -> Any:
    """flag[0], as another thread may just have set it."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(context.make_array(flag)(context, builder, args[0]).data, "acquire", 8)

    return types.int64(flag), generate


@intrinsic
def _take_ticket(typing: Any, counter: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = context.make_array(counter)(context, builder, args[0]).data
        return builder.atomic_rmw("add", address, ir.IntType(64)(1), "acq_rel")

    return types.int64(counter), generate


@intrinsic
def _give_way(typing: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        name = "SwitchToThread" if sys.platform == "win32" else "sched_yield"
        return builder.call(
            cgutils.get_or_insert_function(builder.module, ir.FunctionType(ir.IntType(32), []), name), []
        )

    return types.int32(), generate


@inline
def meet(arrivals: np.ndarray, stop: np.ndarray, team: int) -> None:
    """Wait for the whole team. A stage takes microseconds, so threads spin a while before they give way."""
    if team > 1:
        everyone = (_take_ticket(arrivals) // team + 1) * team
        spins = 0
        while peek(arrivals) < everyone and not peek(stop):
            spins += 1
            if spins > SPINS:
                _give_way()


@inline
def my_chunks(first: int, last: int, chunk: int, rank: int, team: int) -> tuple[int, int]:
    """This thread's share of the chunks that cover first…last. Chunks are fixed, so sums ignore the team's size."""
    if last <= chunk:
        return 0, 1 if rank == 0 else 0
    begin, end = first // chunk, (last + chunk - 1) // chunk
    return begin + (end - begin) * rank // team, begin + (end - begin) * (rank + 1) // team
