"""Where the sites of a network go on the page. A point is a complex number, x + iy."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

RELAXED_SITES = 200  # a larger component keeps its first guess, since relaxing costs N² per step
PIVOTS = 30
GAP = 1.2  # between components, in dimer lengths


def flatten(positions: np.ndarray) -> np.ndarray:
    """Points from one, two or three coordinates; three are seen face on to the plane that fits them best."""
    if positions.shape[1] == 3:
        varying = np.ptp(positions, axis=0) > 0
        positions = _principal(positions) if varying.all() else positions[:, np.argsort(~varying, kind="stable")[:2]]
    return positions[:, 0] + 1j * (positions[:, 1] if positions.shape[1] > 1 else 0)


def arrange(size: int, pairs: np.ndarray) -> np.ndarray:
    """Points for a network that has none, with dimers of about unit length. The same network gets the same points."""
    links = sparse.csr_matrix((np.ones(len(pairs)), tuple(pairs.T)), shape=(size, size))
    links = links + links.T
    component = csgraph.connected_components(links)[1]
    groups = np.split(np.argsort(component, kind="stable"), np.cumsum(np.bincount(component))[:-1])
    groups.sort(key=len, reverse=True)
    shapes = [_connected(links[group][:, group]) if len(group) > 2 else np.arange(len(group)) + 0j for group in groups]
    points = np.empty(size, complex)
    points[np.concatenate(groups)] = np.concatenate(_shelve(shapes))
    return points


def _connected(links: sparse.csr_matrix) -> np.ndarray:
    import networkx as nx  # slow to import

    size = links.shape[0]
    if size <= RELAXED_SITES and links.nnz > 0.85 * size * (size - 1):  # nearly complete: only a ring shows every dimer
        return 1j * np.exp(2j * np.pi * np.arange(size) / size) / (2 * np.sin(np.pi / size))
    guess = _scaling(links) + np.random.default_rng(0).normal(0, 0.05, (size, 2))  # the noise parts twin sites
    if size <= RELAXED_SITES:
        graph = nx.from_scipy_sparse_array(links)
        guess = np.array(list(nx.kamada_kawai_layout(graph, pos=dict(enumerate(guess)), weight=None).values()))
    points = flatten(_principal(guess))
    i, j = links.nonzero()
    steps = points[i] - points[j]
    grain = np.mean(np.exp(4j * np.angle(steps)))  # large for a square lattice, which is then set upright
    return points / np.median(np.abs(steps)) * np.exp(-0.25j * np.angle(grain) * (abs(grain) > 0.6))


def _scaling(links: sparse.csr_matrix) -> np.ndarray:
    """Coordinates whose distances resemble those along the graph, from a few far-apart sites (pivot scaling)."""
    rows = [csgraph.shortest_path(links, unweighted=True, indices=0)]
    while len(rows) < min(PIVOTS, links.shape[0]):
        rows.append(csgraph.shortest_path(links, unweighted=True, indices=int(np.min(rows, axis=0).argmax())))
    squares = np.transpose(rows) ** 2
    plane = _principal(squares - squares.mean(axis=1, keepdims=True))
    return plane * np.max(rows) / np.ptp(plane[:, 0])


def _principal(coordinates: np.ndarray) -> np.ndarray:
    """The two widest directions of a cloud, turned so that its first point is at the upper left."""
    u, widths, _ = np.linalg.svd(coordinates - coordinates.mean(axis=0), full_matrices=False)
    plane = u[:, :2] * widths[:2]
    return plane * np.where(plane[0] > 0, 1, -1) * [-1, 1]


def _shelve(shapes: list[np.ndarray]) -> list[np.ndarray]:
    """Set shapes side by side in rows, to fill about a square."""
    boxes = [(np.ptp(shape.real) + GAP, np.ptp(shape.imag) + GAP) for shape in shapes]
    room = max(1.3 * np.sqrt(sum(width * height for width, height in boxes)), *(width for width, _ in boxes))
    placed, x, y, row = [], 0.0, 0.0, 0.0
    for shape, (width, height) in zip(shapes, boxes, strict=True):
        if x + width > room:
            x, y, row = 0.0, y - row, 0.0
        placed.append(shape + complex(x - shape.real.min(), y - shape.imag.max()))
        x, row = x + width, max(row, height)
    return placed
