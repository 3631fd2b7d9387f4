"""How an echo-planar image was phase encoded, as far as that is known, and how two encodings relate."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from bids_sparsefod.model.scan.frames import voxel_axes

Relation = Literal["same", "opposite", "across", "unknown"]

_PARALLEL = 0.85  # a cosine: about 30 degrees
_LABELS = {"LR": 0, "RL": 0, "AP": 1, "PA": 1, "SI": 2, "IS": 2, "HF": 2, "FH": 2}  # and their world axes


@dataclass(frozen=True, eq=False)
class Encoding:
    """One image's phase encoding.

    Attributes
    ----------
    affine : (4, 4) array
        The image's.
    axis : int or None
        Of its grid.
    sign : {1, -1, 0}
        Whether a positive field shifts the signal up that axis or down it; zero if that is not known.
    readout : float or None
        The total readout time in seconds: the shift in voxels for each Hz.
    label : str
        The ``dir-`` entity. It tells two polarities apart, but not which is which.
    """

    affine: np.ndarray
    axis: int | None = None
    sign: int = 0
    readout: float | None = None
    label: str = ""

    @property
    def direction(self) -> np.ndarray | None:
        """The (3,) unit world vector of a positive shift; up the axis if the sign is not known."""
        axes, axis = voxel_axes(self.affine), self.axis
        if axis is None and self.label.upper() in _LABELS:
            axis = int(np.argmax(np.abs(axes[_LABELS[self.label.upper()]])))
        return None if axis is None else axes[:, axis] * (self.sign or 1)

    @property
    def mm_per_hertz(self) -> float | None:
        if self.readout is None or self.axis is None:
            return None
        return self.readout * float(np.linalg.norm(self.affine[:3, self.axis]))

    def relation(self, other: "Encoding") -> Relation:
        """Labels such as AP and PA overrule sidecars that agree, which were then most likely copied by hand."""
        own, theirs = self.direction, other.direction
        cosine = 1.0 if own is None or theirs is None else float(own @ theirs)
        if abs(cosine) < _PARALLEL:
            return "across"
        if self.sign and other.sign:
            return "opposite" if cosine < 0 or self.contradicts(other) else "same"
        if self.label and other.label:
            return "same" if self.label.upper() == other.label.upper() else "opposite"
        return "unknown"

    def contradicts(self, other: "Encoding") -> bool:
        """Whether the sidecars give two images one polarity, though their labels are each other's reverse."""
        own, theirs, label = self.direction, other.direction, self.label.upper()
        if not (self.sign and other.sign) or own is None or theirs is None:
            return False
        return label in _LABELS and label == other.label.upper()[::-1] and own @ theirs > _PARALLEL

    def step_of(self, other: "Encoding", unknown: Relation = "same") -> np.ndarray | None:
        """Return the other image's (3,) shift in mm where this one's is 1 mm along its direction, if that is known.

        Readouts that are not given are taken to be equal, and an ``unknown`` relation to be the one named.
        """
        own, relation = self.direction, self.relation(other)
        ratio = other.mm_per_hertz / self.mm_per_hertz if other.mm_per_hertz and self.mm_per_hertz else None
        if own is None:
            return None
        if relation == "across":
            theirs = other.direction
            return theirs * ratio if ratio and self.sign and other.sign and theirs is not None else None
        axes = voxel_axes(other.affine)
        along = axes[:, np.argmax(np.abs(own @ axes))]
        is_opposite = (unknown if relation == "unknown" else relation) == "opposite"
        return along * np.sign(own @ along) * (-1 if is_opposite else 1) * (ratio or 1)
