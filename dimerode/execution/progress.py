"""The progress bar of a run."""

import math
import sys
import time
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm

QUIET = 2.0  # seconds before a progress bar appears by itself
BAR_FORMAT = "{percentage:3.0f}%|{bar}| {elapsed}, {remaining} to go"


class ProgressBar:
    """A bar that appears when it is asked for, or when a run has become long and someone is watching."""

    def __init__(self, wanted: bool | None, total: int) -> None:
        self.due = time.monotonic() + _delay(wanted)
        self.total = total
        self.bar: tqdm | None = None

    def show(self, done: float) -> None:
        if self.bar is None and time.monotonic() >= self.due:
            from tqdm import tqdm  # slow to import

            self.bar = tqdm(total=self.total, initial=done, bar_format=BAR_FORMAT, smoothing=0)
        if self.bar is not None:
            advance = min(done, self.total) - self.bar.n
            self.bar.update(max(0, advance))

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
            self.bar = None  # now, while Ctrl-C is held: Python would swallow it in the bar's finaliser


def _delay(wanted: bool | None) -> float:
    if wanted:
        return 0.0
    if wanted is None and _is_watched():
        return QUIET
    return math.inf


def _is_watched() -> bool:
    in_notebook = "ipykernel" in sys.modules
    in_terminal = hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
    return in_notebook or in_terminal
