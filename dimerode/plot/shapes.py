"""The outlines of arrows and capsules. Points come in as x + iy, and outlines go out as matplotlib takes them."""

import numpy as np

from dimerode.plot.layout import xy

BEND = 1.5  # radians through which a jump's arc turns
ARC_POINTS = 16
MOST_CLEARANCE = 0.35  # the part of an arc that each of its sites may cover
MOST_HEAD = 0.25  # the part of an arc that its head may take


def arrows(
    tails: np.ndarray, vectors: np.ndarray, shaft: np.ndarray | float, head: np.ndarray | float
) -> list[np.ndarray]:
    """Straight arrows, with the widths of their shafts and heads. Those that are zero or NaN are left out."""
    shown = np.isfinite(vectors) & (vectors != 0) & (np.asarray(shaft) > 0)
    tails, vectors, shaft, head = (_column(array, shown) for array in (tails, vectors, shaft, head))
    length = np.maximum(np.abs(vectors), 2 * head)  # a shorter arrow shrinks as a whole
    shaft = shaft / length
    head = head / length
    side = np.hstack([0.5j * shaft, 1 - head + 0.5j * shaft, 1 - head + 0.5j * head])
    outline = np.hstack([side, np.ones_like(head), side[:, ::-1].conj()])
    return list(xy(tails + vectors * outline))


def bent_arrows(
    ends: np.ndarray, clearance: float, shaft: np.ndarray | float, head: np.ndarray | float
) -> list[np.ndarray]:
    """Arrows between pairs of points, which they stop short of. They bow to their right, so opposite ones part."""
    lengths = np.abs(ends[:, 1] - ends[:, 0])
    shown = (lengths > 0) & (np.asarray(shaft) > 0)
    lengths = lengths[shown, None]
    shaft = _column(shaft, shown) / lengths
    head = np.minimum(_column(head, shown) / lengths, MOST_HEAD)
    start = np.minimum(clearance / lengths, MOST_CLEARANCE)
    tip = 1 - start
    neck = tip - head
    spine = start + (neck - start) * np.linspace(0, 1, ARC_POINTS)
    side = np.hstack([spine + 0.5j * shaft, neck + 0.5j * head])
    outline = np.hstack([side, tip, side[:, ::-1].conj()])
    return list(xy(on_arc(ends[shown], outline)))


def on_arc(ends: np.ndarray, along: np.ndarray) -> np.ndarray:
    """Bend the segment from 0 to 1, and the plane round it, into an arc between each pair of points."""
    tails, heads = ends[:, :1], ends[:, 1:]
    return tails + (heads - tails) * np.expm1(1j * BEND * along) / np.expm1(1j * BEND)


def capsules(ends: np.ndarray, radius: float) -> list[np.ndarray]:
    """For each pair of points, a half circle round one joined to a half circle round the other."""
    outward = np.exp(1j * np.angle(ends - ends[:, ::-1]))
    half_circle = np.exp(1j * np.pi * np.linspace(-0.5, 0.5, ARC_POINTS))
    outlines = ends[..., None] + radius * outward[..., None] * half_circle
    return list(xy(outlines.reshape(-1, 2 * ARC_POINTS)))


def _column(values: np.ndarray | float, shown: np.ndarray) -> np.ndarray:
    return np.broadcast_to(values, shown.shape)[shown][:, None]
