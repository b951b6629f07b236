"""The search for a truncation of the hierarchy, in depth and in the baths' expansion, and the estimate of its error.

The two errors may cancel by chance, so each is estimated by itself, and they are added. That of the depth is
extrapolated from the last depths. That of the expansion comes from an attempt with a finer one. The larger is refined.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from dimerode.equation.hierarchy import count_matrices
from dimerode.methods.baths.expansions import Level, Levels
from dimerode.methods.baths.trials import Results, Setting, Trial, distance, negativity, size_of, try_hierarchy
from dimerode.model.errors import ModelError
from dimerode.model.limits import memory
from dimerode.model.theory import Hierarchy

MOST_WORK = 240.0  # the planner's seconds for one member's search,
LONG_SEARCH = 50.0  # or so many times its first attempt, if the run is long by its nature
MEMORY_SHARE = 0.4  # for an attempt that the user did not ask for
DEEPEST = 300
GROWTH = 1.4  # each depth has at least so many times the matrices of the one before
LEAST_TAIL, MOST_TAIL = 0.5, 4.0  # × the last change: what deeper hierarchies are taken to change still
EXPANSION_SHARE = 0.5  # of the accuracy: an expansion is refined only if its error is more,
NEGLIGIBLE = 0.1  # and needs no test if its bound is less than this share
STALE = 2  # rungs, after which a test of the expansion is repeated before the search ends


class Found(NamedTuple):
    """A trial, its estimated error, and what stopped the search short of the accuracy, if anything."""

    trial: Trial
    error: float
    obstacle: str = ""


class _Exhausted(Exception):
    """The search can go no further. The message says why."""


@dataclass
class _Ladder:
    """The attempts at one level of the expansion. Each rung is deeper than the one before."""

    level: Level
    finer: Level | None  # what it is tested against; None if it needs no test, or there is no finer one
    from_expansion: float
    depths: list[int] = field(default_factory=list)
    results: list[Results | None] = field(default_factory=list)
    from_depth: float = math.inf
    below_zero: float = 0.0
    tested: int = -1  # the last rung that was compared with the finer level

    @property
    def top(self) -> int:
        return len(self.depths) - 1

    @property
    def error(self) -> float:
        return max(self.below_zero, self.from_depth + self.from_expansion)

    @property
    def is_tested(self) -> bool:
        return self.finer is None or self.tested >= max(self.top - STALE, 0)

    @property
    def blames_expansion(self) -> bool:
        """Whether more depth would not help. A loss of positivity that the depth cannot explain counts too."""
        return max(self.from_expansion, self.below_zero) >= self.from_depth


class Search:
    """It depends on one member's numbers alone, and counts its work without a clock."""

    def __init__(self, setting: Setting, levels: Levels, theory: Hierarchy) -> None:
        self.setting, self.levels, self.theory = setting, levels, theory
        self.spent, self.allowed = 0.0, math.inf
        self.best: Found | None = None
        self.tests: dict[tuple[float, int], Trial] = {}  # by residual and depth: they serve again as the next rungs

    def run(self, level: Level) -> Found:
        """Refine from a first level until the accuracy is met, or nothing more can be tried."""
        depth, obstacle = first_depth(level, self.theory), ""
        self.allowed = max(MOST_WORK, LONG_SEARCH * size_of(self.setting, level.baths, depth).work)
        ladder = self._ladder(level, level.bound)
        try:
            while finer := self._climb(ladder, depth):
                depth = max(first_depth(finer, self.theory), ladder.depths[max(ladder.tested - 1, 0)])
                ladder = self._ladder(finer, ladder.from_expansion * finer.residual / ladder.level.residual)
        except _Exhausted as error:
            obstacle = str(error)
        assert self.best is not None
        return self.best._replace(obstacle=obstacle)

    def _ladder(self, level: Level, expected: float) -> _Ladder:
        if level.bound <= NEGLIGIBLE * self.theory.accuracy:
            return _Ladder(level, None, level.bound)
        return _Ladder(level, self.levels.after(level), min(expected, level.bound))

    def _climb(self, ladder: _Ladder, depth: int) -> Level | None:
        """Deepen one level until it meets the accuracy; or give the finer level, if that is what it needs."""
        accuracy = self.theory.accuracy
        while True:
            trial = self._add_rung(ladder, depth)
            while (rung := self._rung_to_test(ladder)) is not None:
                is_too_coarse = self._test(ladder, rung)
                self._offer(trial, ladder.error)
                if is_too_coarse:
                    return ladder.finer
            if ladder.error <= accuracy and ladder.is_tested:
                self.best = Found(trial, ladder.error)
                return None
            if ladder.from_depth <= NEGLIGIBLE * accuracy:
                if ladder.finer is None:
                    raise _Exhausted("the expansion of the bath cannot be refined")
                return ladder.finer
            depth = _next_depth(ladder.level, depth)

    def _add_rung(self, ladder: _Ladder, depth: int) -> Trial:
        trial = self.tests.pop((ladder.level.residual, depth), None) or self._try(ladder.level, depth)
        ladder.depths.append(depth)
        ladder.results.append(trial.compared)
        is_searched = self.theory.depth is None and depth > 0  # baths without memory have no depth
        ladder.from_depth = _tail(ladder.results) if is_searched else 0.0
        if self.theory.depth is None and self.theory.terms is None:
            ladder.below_zero = negativity(trial.compared)
        self._offer(trial, ladder.error)
        return trial

    def _rung_to_test(self, ladder: _Ladder) -> int | None:
        """Where to try the finer level now, if anywhere. The rung below the top is cheaper, and mostly enough."""
        if ladder.finer is None or ladder.tested == ladder.top or (ladder.from_depth and not ladder.top):
            return None
        if ladder.error <= self.theory.accuracy:
            is_due = not ladder.is_tested
        else:
            is_due = ladder.tested < 0 or ladder.blames_expansion
        if not is_due:
            return None
        below = ladder.top - 1
        may_be_below = below > ladder.tested and ladder.depths[below] >= first_depth(ladder.finer, self.theory)
        return below if may_be_below else ladder.top

    def _test(self, ladder: _Ladder, rung: int) -> bool:
        """Estimate the expansion's error at one rung. Is it too large, beyond what the depth leaves in doubt there?"""
        finer, own = ladder.finer, ladder.results[rung]
        assert finer is not None
        depth = max(ladder.depths[rung], first_depth(finer, self.theory))
        trial = self.tests[finer.residual, depth] = self._try(finer, depth)
        ladder.from_expansion = distance(own, trial.compared) / (1 - finer.residual / ladder.level.residual)
        ladder.tested = rung
        if own is None or trial.compared is None:
            return trial.compared is not None
        doubt = ladder.from_depth if rung == ladder.top else distance(own, ladder.results[-1])
        return ladder.error > self.theory.accuracy and ladder.from_expansion > max(
            EXPANSION_SHARE * self.theory.accuracy, doubt
        )

    def _try(self, level: Level, depth: int) -> Trial:
        size = size_of(self.setting, level.baths, depth)
        self.spent += size.work
        if self.best is None:
            return try_hierarchy(self.setting, level.baths, depth, size.work)
        following = f"the next hierarchy, of {size.matrices:,.0f} matrices,"
        if size.memory > MEMORY_SHARE * memory():
            raise _Exhausted(f"{following} would need {size.memory / 1e9:,.1f} GB")
        if self.spent > self.allowed or depth > DEEPEST:
            raise _Exhausted(f"{following} would take too long")
        try:
            return try_hierarchy(self.setting, level.baths, depth, size.work)
        except ModelError as refusal:  # of its size, since the model itself has passed the first attempt
            raise _Exhausted(refusal.cause) from None

    def _offer(self, trial: Trial, error: float) -> None:
        """Keep the trial with the least error. A later one may show that an earlier estimate was too low."""
        best = self.best
        if best is None or best.trial is trial:
            self.best = Found(trial, error)
        elif trial.compared is not None:
            shown = distance(best.trial.compared, trial.compared) - error if math.isfinite(error) else 0.0
            self.best = min(Found(trial, error), Found(best.trial, max(best.error, shown)), key=lambda one: one.error)


def first_depth(level: Level, theory: Hierarchy) -> int:
    """The fixed depth, or the least at which every mode takes part."""
    if theory.depth is not None:
        return theory.depth
    return int(max(bath.cost.max(initial=0) for bath in level.baths.values()))


def _next_depth(level: Level, depth: int) -> int:
    enough, deeper = GROWTH * count_matrices(level.baths, depth), depth + 1
    while count_matrices(level.baths, deeper) < enough:
        deeper += 1
    return deeper


def _tail(results: list[Results | None]) -> float:
    """What all deeper hierarchies would change in the last result, as the sum of a geometric series."""
    if len(results) < 2:
        return math.inf
    last = distance(results[-2], results[-1])
    before = distance(results[-3], results[-2]) if len(results) > 2 else last
    if not last < before < math.inf:
        return MOST_TAIL * last
    return last * min(max(last / (before - last), LEAST_TAIL), MOST_TAIL)
