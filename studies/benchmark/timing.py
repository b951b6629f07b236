"""How calls are timed."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np


def seconds(runs: list[Callable[[], Any]], budget: float = 4.0) -> list[float]:
    """The best time of each run. They take turns, so that a busy spell of the machine falls on all alike."""
    best, spent = [np.inf] * len(runs), [0.0] * len(runs)
    for turn in range(200):
        for k, run in enumerate(runs):
            if turn < 3 or spent[k] < budget:
                begun = time.perf_counter()
                while (now := time.perf_counter()) < begun + 0.02:
                    run()
                    best[k] = min(best[k], time.perf_counter() - now)
                spent[k] += time.perf_counter() - begun
    return best
