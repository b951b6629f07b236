"""Walking through an array that may be larger than memory."""

import itertools
from collections.abc import Hashable, Iterator, Mapping, Sequence


def slab_shape(shape: Sequence[int], limit: int) -> tuple[int, ...]:
    """The largest box of at most `limit` elements that are consecutive in row-major order."""
    steps = []
    for size in reversed(shape):
        steps.append(max(1, min(size, limit)))
        limit //= max(1, size)
    return tuple(reversed(steps))


def slabs(sizes: Mapping[Hashable, int], limit: int) -> Iterator[dict[Hashable, slice]]:
    """Consecutive runs of at most `limit` elements in row-major order, each as a slice of every dimension."""
    shape = list(sizes.values())
    cuts = [
        [slice(start, min(start + step, size)) for start in range(0, size, step)]
        for size, step in zip(shape, slab_shape(shape, limit), strict=True)
    ]
    return (dict(zip(sizes, slab, strict=True)) for slab in itertools.product(*cuts))
