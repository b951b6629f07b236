"""The cells of a heat map: the patch of the plane that each site of a lattice colours."""

import re

import numpy as np
from scipy.spatial import KDTree

from dimerode.plot import layout
from dimerode.plot.layout import xy
from dimerode.plot.topology import Topology

SAME_PLACE = 1e-6  # of the lattice's extent
LEAST_FILLED = 0.6  # of a grid's cells; a honeycomb fills at most half of its grid, and Lieb's lattice three quarters
EVEN = 0.1  # how much the distances between neighbours may vary in a lattice
TILE_REACH = 0.72  # in spacings: enough to close the tiles of square and triangular lattices
TILE_CORNERS = 72
TILE_NEIGHBOURS = 8
_INDICES = re.compile(r"\(-?\d{1,9}(, -?\d{1,9}){1,2}\)")


def lattice_coordinates(topology: Topology) -> np.ndarray | None:
    """(site, coordinate): the network's positions, or else the numbers in labels such as "(1, 2)"."""
    if topology.positions is not None:
        return topology.positions
    if not all(_INDICES.fullmatch(name) for name in topology.sites):
        return None
    indices = [name[1:-1].split(",") for name in topology.sites]
    return np.array(indices, float) if len(set(map(len, indices))) == 1 else None


class Cells:
    """One cell for each place in the plane. Sites that lie behind one another share theirs."""

    def __init__(self, coordinates: np.ndarray) -> None:
        points = _face_on(coordinates)
        self.x, column = _levels(points.real, np.ptp(coordinates, axis=0).max())
        self.y, row = _levels(points.imag, np.ptp(coordinates, axis=0).max())
        self.slots, self.of_site = np.unique(row * self.x.size + column, return_inverse=True)
        rows, columns = np.divmod(self.slots, self.x.size)
        self.points = self.x[columns] + 1j * self.y[rows]
        self.stacked = self.slots.size < points.size
        self.on_grid = self.slots.size > LEAST_FILLED * self.x.size * self.y.size

    @property
    def regular(self) -> bool:
        """Whether the cells cover a patch of the plane evenly, unlike those of a chain, a ring or a molecule."""
        if min(self.x.size, self.y.size) < 2:
            return False
        if self.on_grid:
            return True
        third_nearest = KDTree(xy(self.points)).query(xy(self.points), [4])[0]
        return bool(np.median(third_nearest) < (1 + EVEN) * layout.spacing(self.points))

    def totals(self, values: np.ndarray) -> np.ndarray:
        """(cell, time) from (site, time). A cell is NaN if none of its sites has a value."""
        known = ~np.isnan(values)
        totals = np.zeros((self.slots.size, values.shape[1]))
        counts = np.zeros_like(totals)
        np.add.at(totals, self.of_site, np.where(known, values, 0))
        np.add.at(counts, self.of_site, known)
        return np.where(counts > 0, totals, np.nan)

    def as_grid(self, values: np.ndarray) -> np.ndarray:
        """(y, x) from (cell), with NaN where the grid has no site."""
        grid = np.full(self.y.size * self.x.size, np.nan)
        grid[self.slots] = values
        return grid.reshape(self.y.size, self.x.size)

    def tiles(self) -> list[np.ndarray]:
        """The outline of each cell: what is nearer to its site than to any other, and not far from it."""
        points = self.points
        directions = np.exp(2j * np.pi * np.arange(TILE_CORNERS) / TILE_CORNERS)
        nearness = np.full((points.size, TILE_CORNERS), 1 / (TILE_REACH * layout.spacing(points)))
        ranks = list(range(2, min(TILE_NEIGHBOURS + 1, points.size) + 1))
        for neighbours in KDTree(xy(points)).query(xy(points), ranks)[1].T:
            steps = (points[neighbours] - points)[:, None]
            # Along u, the line halfway to a neighbour at d lies at the distance 1 / Re(2u/d).
            nearness = np.maximum(nearness, (2 * directions / steps).real)
        return list(xy(points[:, None] + directions / nearness))


def _face_on(coordinates: np.ndarray) -> np.ndarray:
    """Points in the plane. A solid is seen along the axis on which it has the fewest layers."""
    if np.linalg.matrix_rank(coordinates - coordinates[0]) == 3:
        extent = np.ptp(coordinates, axis=0).max()
        layers = [_levels(column, extent)[0].size for column in coordinates.T]
        depth = min((2, 1, 0), key=layers.__getitem__)
        coordinates = np.delete(coordinates, depth, axis=1)
    return layout.flatten(coordinates)


def _levels(values: np.ndarray, extent: float) -> tuple[np.ndarray, np.ndarray]:
    """The values that differ by more than rounding, in ascending order, and which of them each value is."""
    distinct, which = np.unique(values, return_inverse=True)
    is_new = np.diff(distinct, prepend=-np.inf) > SAME_PLACE * extent
    return distinct[is_new].astype(float), (np.cumsum(is_new) - 1)[which]
