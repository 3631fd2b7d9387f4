"""The colours of every figure. Arrays hold red, green and blue between 0 and 1 along their last axis."""

from collections.abc import Sequence

import numpy as np
from PIL import ImageColor

GREYS = ("#000000", "#ffffff")
HEAT = ("#000004", "#420a68", "#932667", "#dd513a", "#fca50a", "#fcffa4")  # Steps along the inferno colour map.
# Okabe and Ito's colours, which colour-blind readers can tell apart.
SERIES = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")
COUNTS = ("#30343b", "#3b7cb8", "#f0b429", "#e2483d")
TISSUES = {"fibre": "#fff3d6", "grey-matter-like": "#a8652b", "free water": "#1f6feb"}
DIRECTIONS = {"left-right": "#ff0000", "posterior-anterior": "#00ff00", "inferior-superior": "#4d4dff"}
OUTLINE = "#ff453a"
HIGHLIGHT = "#ffd60a"

_BLUE_LIFT = 0.3  # Pure blue is hard to see on black.


def rgb(colours: Sequence[str]) -> np.ndarray:
    """Return the (n, 3) values of CSS colours."""
    return np.array([ImageColor.getrgb(colour) for colour in colours]) / 255


def css(colour: np.ndarray) -> str:
    """Return a (3,) colour as CSS writes it."""
    return "#" + bytes(np.rint(255 * colour).astype(np.uint8)).hex()


def ramp(values: np.ndarray, stops: Sequence[str]) -> np.ndarray:
    """Colour values between 0 and 1 along evenly spaced ``stops``."""
    positions = np.linspace(0, 1, len(stops))
    return np.stack([np.interp(values, positions, channel) for channel in rgb(stops).T], axis=-1)


def direction_colours(vectors: np.ndarray) -> np.ndarray:
    """Colour (..., 3) world vectors: red for left-right, green for posterior-anterior, blue for inferior-superior."""
    # The 4-norm keeps oblique fibres as bright as the others without washing them out to white.
    colours = np.abs(vectors) / np.maximum(np.linalg.norm(vectors, 4, axis=-1, keepdims=True), 1e-12)
    return np.maximum(colours, _BLUE_LIFT * colours[..., 2:])


def series_colour(index: int) -> str:
    """Return the colour of a chart's ``index``-th series."""
    return SERIES[index % len(SERIES)]
