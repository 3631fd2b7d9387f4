"""What an image's header says of its world, which results have to say too."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Space:
    """The unit and the NIfTI codes of a file's coordinates. In memory every affine is in millimetres.

    Attributes
    ----------
    unit : {"mm", "micron", "meter"}
        As the header names it.
    mm_per_unit : float
        What the file's coordinates were multiplied by: 1 if the header's unit could not be believed.
    sform_code, qform_code : int
        1 for the scanner's space, 2 for another image's, and 3 to 5 for a template's.
    """

    unit: str = "mm"
    mm_per_unit: float = 1.0
    sform_code: int = 1
    qform_code: int = 1

    def in_mm(self, stored: np.ndarray) -> np.ndarray:
        """Return a file's (4, 4) affine in millimetres."""
        return stored * self._row_factors

    def as_stored(self, affine: np.ndarray) -> np.ndarray:
        """Return a (4, 4) affine in the file's unit."""
        return affine / self._row_factors

    @property
    def _row_factors(self) -> np.ndarray:
        return np.array([[self.mm_per_unit]] * 3 + [[1.0]])


SCANNER_SPACE = Space()
