"""The paper's pictures: a network taken apart into dimers, and the arrows u and χ of each mode."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from dimerode.model.errors import ModelError
from dimerode.model.network import Network
from dimerode.plot import inputs, style
from dimerode.plot.drawing import Drawing, Topology, aim, greatest, xy

MOST_MODES = 16
MODE_INCHES = 3.6
REACH = 0.2  # the longest arrow, in units of the spacing of sites
ROUNDING = 1e-9  # a part of a vector that is this small beside the whole is not drawn
_MODE_VARIABLES = ("eigenvalue", "amplitude_residue", "flow_residue", "response")


def decomposition(dataset: xr.Dataset | Network, *, positions: Any = None, ax: Axes | None = None) -> Axes:
    """The network as dimers of two ports each, joined at junctions. A port is marked with its part of the amplitude.

    Args:
        dataset: A `dm.Network`, or any result, of which only the network is drawn.
        positions: Where the sites go, as for `dm.Network`. By default the network's own, or else a fixed layout.
        ax: Where to draw; by default a new pyplot figure.

    Returns:
        The axes.
    """
    if not isinstance(dataset, Network):
        inputs.require_result(dataset, "decomposition")
    topology = Topology(dataset, positions, need_dimers=True)
    ax = inputs.axes(ax)
    drawing = Drawing(ax, topology, 0.085)
    ports, radius = topology.ports, 0.062 * drawing.unit
    drawing.lines(np.stack([topology.ends, ports], -1).reshape(-1, 2), drawing.width(0.012, 1.4), style.RED)
    # A capsule is a half circle round each of its two ports.
    way = np.exp(1j * np.angle(ports - ports[:, ::-1]))
    capsules = ports[..., None] + 1.45 * radius * way[..., None] * np.exp(1j * np.pi * np.linspace(-0.5, 0.5, 17))
    look: dict[str, Any] = {"facecolors": "#DCEEF9", "edgecolors": style.BLUE, "linewidths": drawing.width(0.008, 1)}
    ax.add_collection(PolyCollection(list(xy(capsules.reshape(-1, 34))), zorder=2, **look), autolim=False)
    drawing.discs(ports.ravel(), radius, facecolors="white", edgecolors=style.BLUE)
    drawing.discs(topology.points, drawing.radius, facecolors="0.2")
    for label in drawing.name_sites():
        label.set_color("white")
    if size := drawing.font_for(0.9 * radius):
        counts = np.bincount(topology.pairs.ravel())
        for port, site in zip(ports.ravel(), topology.pairs.ravel(), strict=True):
            drawing.write(port, f"1/{counts[site]}" if counts[site] > 1 else "1", size)
        for (a, b), name in zip(ports, topology.dimers, strict=True):
            if 0.65 * size * len(name) < (abs(b - a) - 2 * radius) * drawing.scale:
                upright = (np.angle(b - a, deg=True) + 89) % 180 - 89
                drawing.write((a + b) / 2, name, size, rotation=upright, rotation_mode="anchor", color=style.BLUE)
    drawing.caption("capsules: dimers; dark discs: junctions\neach port carries 1/n of its site's amplitude")
    return ax


def modes(dataset: xr.Dataset, *, positions: Any = None, ax: Axes | Sequence[Axes] | None = None) -> list[Axes]:
    """The paper's arrows at each port, in a panel for each mode: the dimer's response u, and the flows' residue χ.

    An arrow's horizontal part belongs to its own port, and its vertical part to the dimer's other port. Both are
    imaginary for a real Hamiltonian and state, so iu and χ/i are drawn: their dot product, times the number of ports
    at the junction, is the residue written beside the site. Any imaginary parts that remain are drawn hollow.

    Args:
        dataset: One member of a result of `dm.laplace.modes`, with at most 16 modes; select others with `.sel`.
        positions: Where the sites go, as for `dm.Network`. By default the network's own, or else a fixed layout.
        ax: Axes, one for each mode; by default those of a new pyplot figure.

    Returns:
        The axes, one for each mode.
    """
    inputs.require_result(dataset, "modes")
    for name in _MODE_VARIABLES:
        inputs.require_variable(dataset, name, "modes", "pass a result of dm.laplace.modes")
    data = inputs.squeezed(dataset[list(_MODE_VARIABLES)])
    inputs.require_selected(data, ("mode", "site", "dimer", "port", "component"), "modes")
    if data.sizes.get("port") != 2 or data.sizes.get("component") != 2:
        raise ModelError("the arrows need both ports and both components; do not select a port or a component")
    data = data if "mode" in data.dims else data.expand_dims("mode")
    data = data.isel(mode=np.isfinite(data.eigenvalue.values))  # a sweep pads with NaN
    count = data.sizes["mode"]
    if not 0 < count <= MOST_MODES:
        raise ModelError(
            f"the result has {count} modes, and dm.plot.modes draws 1 to {MOST_MODES}; "
            "select some, as in .isel(mode=slice(4))"
        )
    topology = Topology(dataset, positions, need_dimers=True)
    panels = _panels(ax, count)
    u = 1j * topology.spread(data.response, "dimer", "port", "component", "mode")
    own = topology.spread(data.flow_residue, "dimer", "port", "mode") / 1j
    chi = np.stack([own, own[:, ::-1]], axis=2)
    residues = topology.spread(data.amplitude_residue, "site", "mode")
    # u·χ is an amplitude, so this finds a χ that is only rounding, which would otherwise be drawn at full length.
    chi[np.abs(chi) * (greatest(u) or 1) < ROUNDING] = 0
    eigenvalues, unit = data.eigenvalue.values, data.eigenvalue.attrs.get("units", "")
    for k, panel in enumerate(panels):
        drawing = Drawing(panel, topology, 0.085, 0.2)
        drawing.lines(topology.ends, drawing.width(0.02, 1.0), "0.8")
        drawing.discs(topology.points, drawing.radius, facecolors="white")
        drawing.discs(topology.ports.ravel(), 0.012 * drawing.unit, facecolors="0.2", zorder=5)
        drawing.name_sites([_number(residue) for residue in residues[:, k]])
        _draw_vectors(drawing, chi[..., k], style.RED, 0.022)
        _draw_vectors(drawing, u[..., k], style.BLACK, 0.011)
        drawing.caption(
            f"black: iu, {_up_to(u[..., k], data.response)}\nred: χ/i, {_up_to(chi[..., k], data.flow_residue)}"
        )
        eigenvalue = (
            f"λ = {_number(eigenvalues[k], greatest(eigenvalues) if count > 1 else 1 / (greatest(u) or 1))} {unit}"
        )
        style.title(panel, ", ".join(filter(None, (style.selection(data), eigenvalue.rstrip()))))
    return panels


def _panels(ax: Any, count: int) -> list[Axes]:
    if ax is None:
        return inputs.new_axes(count, count if count <= 4 else 3 if count in (5, 6, 9) else 4, MODE_INCHES)
    panels = [inputs.axes(one) for one in np.ravel(np.array(ax, object))]
    if len(panels) != count:
        raise ModelError(
            f"ax has {len(panels)} axes for {count} modes; give one for each, or select with .sel(mode=...)"
        )
    return panels


def _lengths(vectors: np.ndarray) -> np.ndarray:
    """The lengths of vectors (dimer, port, component, …)."""
    return np.linalg.norm(vectors, axis=2)


def _draw_vectors(drawing: Drawing, vectors: np.ndarray, colour: str, width: float) -> None:
    """Arrows from each port; the longest has the full reach."""
    longest = greatest(_lengths(vectors))
    hollow = {"facecolors": "none", "edgecolors": colour, "linewidths": 0.6}
    for part, look in ((vectors.real, {}), (vectors.imag, hollow)):
        arrow = (part[..., 0] + 1j * part[..., 1]) / (longest or 1)
        arrow[np.abs(arrow) < ROUNDING] = 0
        aim(drawing.arrows(colour, **look), drawing.topology.ports, REACH * drawing.unit * arrow, width * drawing.unit)


def _up_to(vectors: np.ndarray, variable: xr.DataArray) -> str:
    if np.isnan(vectors).all():
        return "singular"
    longest = greatest(_lengths(vectors))
    return f"up to {longest:.3g} {variable.attrs.get('units', '')}".rstrip() if longest else "zero"


def _number(value: complex, size: float = 1.0) -> str:
    """A number to three or four digits, without the parts of it that are rounding beside `size`."""
    if not np.isfinite(value):
        return ""
    real, imag = (part * (abs(part) > ROUNDING * size) for part in (value.real, value.imag))
    words = f"{real:z.{5 if abs(real) >= 100 else 3}g}" * bool(real or not imag)
    return (words + f"{imag:{'+' * bool(words)}.3g}i" * bool(imag)).replace("-", "−")
