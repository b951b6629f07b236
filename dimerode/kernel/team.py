"""How threads share one large run, and how Python stops a kernel."""

import sys
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from dimerode.kernel.arrays import Chunks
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
def meet(chunks: Chunks | None) -> None:
    """Wait for the whole team. A stage takes microseconds, so threads spin a while before they give way."""
    if chunks is None:
        return
    if chunks.team > 1:
        everyone = (_take_ticket(chunks.arrivals) // chunks.team + 1) * chunks.team
        spins = 0
        while peek(chunks.arrivals) < everyone and not peek(chunks.stop):
            spins += 1
            if spins > SPINS:
                _give_way()


@inline
def rank_in_team(chunks: Chunks | None) -> tuple[int, int]:
    """This thread's number, and how many there are."""
    if chunks is None:
        return 0, 1
    return chunks.rank, chunks.team


@inline
def leads(chunks: Chunks | None) -> bool:
    """Whether this is the thread that does what must be done only once."""
    return rank_in_team(chunks)[0] == 0
