"""The network in time, as a GIF."""

import io
import os
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from PIL import Image

from dimerode.model.errors import ModelError
from dimerode.model.numbers import real_number
from dimerode.plot import inputs, style
from dimerode.plot.sites import Scene
from dimerode.results.atomic import as_path, replacing

MOST_FRAMES = 200
SHADES = 8  # of the arrows' colour, from full to white
FASTEST, SLOWEST = 50, 0.01  # frames per second; a GIF counts in hundredths of a second, and viewers ignore just one
_FIXED_FRAME: Any = {"savefig.bbox": None, "figure.autolayout": False, "figure.constrained_layout.use": False}


def animate(
    dataset: xr.Dataset,
    path: str | os.PathLike[str],
    *,
    fps: float = 20,
    arrows: str | None = "auto",
    positions: Any = None,
    ax: Axes | None = None,
) -> None:
    """Save the picture of `network` at each time as a looping GIF, with one scale of colours and arrows throughout.

    Args:
        dataset: One member of a result with `population` over time. Of more than 200 times, 200 are taken evenly.
        path: A name that ends in ".gif". An earlier file is replaced only once the new one is whole.
        fps: Frames per second, at most 50.
        arrows, positions: As for `network`.
        ax: Where to draw; the whole of its figure is saved. By default a figure that is never shown.
    """
    inputs.require_result(dataset, "animate")
    path, fps = as_path(path), real_number(fps, "fps")
    if path.suffix.lower() != ".gif":
        raise ModelError(f"an animation is saved as a GIF, but the path is {path}; give a name that ends in .gif")
    if not SLOWEST <= fps <= FASTEST:
        raise ModelError(f"fps is {fps:g}; give between {SLOWEST} and {FASTEST} frames per second")
    times = dataset.sizes.get("time", 1)
    if times < 2:
        raise ModelError("dm.plot.animate needs at least two times; simulate more, or use dm.plot.network for one")
    frames = np.linspace(0, times - 1, min(times, MOST_FRAMES)).round().astype(int)
    scene = Scene(dataset.isel(time=frames), arrows, positions, "animate")
    ax = Figure(figsize=(5.6, 4.4), dpi=100, layout="constrained").add_subplot() if ax is None else inputs.axes(ax)
    with replacing(path) as scratch:
        scene.draw(ax)
        first, *rest = _render(scene, ax.figure.figure, len(frames))
        first.save(scratch, format="GIF", save_all=True, append_images=rest, duration=round(100 / fps) * 10, loop=0)


def _render(scene: Scene, figure: Figure, count: int) -> list[Image.Image]:
    """The frames. They share the first one's layout and palette, so that nothing jitters or flickers."""
    engine, images = figure.get_layout_engine(), list[Image.Image]()
    try:
        for k in range(count):
            scene.show(k)
            buffer = io.BytesIO()
            with rc_context(_FIXED_FRAME):
                figure.savefig(buffer, format="tiff", dpi="figure")
                figure.set_layout_engine(None)
            image = Image.open(buffer).convert("RGB")
            images.append(image.quantize(palette=images[0], dither=Image.Dither.NONE) if images else _first(image))
    finally:
        figure.set_layout_engine(engine)
    return images


def _first(image: Image.Image) -> Image.Image:
    """A frame in 256 colours, among them the arrows', which may appear only later."""
    frame = image.quantize(256 - SHADES, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    tints = np.linspace(np.array(to_rgb(style.RED)) * 255, 255, SHADES).round().astype(int)
    frame.putpalette([*(frame.getpalette() or []), *tints.ravel().tolist()])
    return frame
