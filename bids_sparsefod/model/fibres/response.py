"""The signal of one fibre and of isotropic tissue."""

from dataclasses import dataclass

import numpy as np

from bids_sparsefod.errors import UsageError
from bids_sparsefod.model.scan.acquisition import Acquisition

FREE_WATER = 3.0e-3  # mm^2/s at body temperature
_LARGEST_DIFFUSIVITY = 1e-2
# b=0 signals over white matter's. An adult has about 1.3 and 3, and no age or echo time comes near these limits.
GREY_BRIGHTNESS, FLUID_BRIGHTNESS = (0.3, 5.0), (0.2, 30.0)


@dataclass(frozen=True)
class WhiteMatter:
    """A coherent bundle as a stick and a zeppelin, which is sharper across the fibre than any one tensor.

    ``floor`` is the share of the b=0 signal that no gradient attenuates, and ``stick_fraction`` a share of the rest.
    Diffusivities are in mm^2/s. One shell does not determine all five: they describe the signal, and do not measure
    microstructure.
    """

    stick_fraction: float
    stick_axial: float
    zeppelin_axial: float
    zeppelin_radial: float
    floor: float = 0.0

    def __post_init__(self) -> None:
        zeppelin_valid = 0 <= self.zeppelin_radial < self.zeppelin_axial < _LARGEST_DIFFUSIVITY
        shares_valid = 0 <= self.stick_fraction <= 1 and 0 <= self.floor < 1
        if not (shares_valid and 0 < self.stick_axial < _LARGEST_DIFFUSIVITY and zeppelin_valid):
            raise UsageError(
                f"{self} is not the signal of a bundle. Give shares from 0 to 1, and diffusivities in mm^2/s "
                "with the zeppelin's axial one above its radial one."
            )

    def attenuation(self, bvals: np.ndarray, cosines: np.ndarray) -> np.ndarray:
        """Return S / S0, given b-values and the cosines between gradient and bundle in shapes that broadcast."""
        along = bvals * cosines**2
        zeppelin = np.exp(-along * self.zeppelin_axial - (bvals - along) * self.zeppelin_radial)
        moving = self.stick_fraction * np.exp(-along * self.stick_axial) + (1 - self.stick_fraction) * zeppelin
        return self.floor + (1 - self.floor) * moving


@dataclass(frozen=True)
class TissueContrast:
    """How grey matter and fluid differ from dense white matter in the images that have no direction.

    The diffusivities, in mm^2/s, give the mean signal of the highest shell. ``separation`` is how far grey matter's
    lies above usual white matter's, in standard deviations. Each brightness is a b=0 signal over white matter's.
    """

    white_diffusivity: float
    grey_diffusivity: float
    separation: float
    grey_brightness: float
    fluid_brightness: float

    def __post_init__(self) -> None:
        diffusivities = self.white_diffusivity, self.grey_diffusivity
        bright = all(0 < value < np.inf for value in (self.grey_brightness, self.fluid_brightness))
        if not (
            bright
            and 0 <= self.separation < np.inf
            and all(0 < value < _LARGEST_DIFFUSIVITY for value in diffusivities)
        ):
            raise UsageError(f"{self} is not a contrast. Give positive numbers, with diffusivities in mm^2/s.")


@dataclass(frozen=True)
class Response:
    """Diffusivities in mm^2/s: along and across a fibre, of grey-matter-like tissue and of free water.

    The first two are the tensor of a typical bundle. ``white_matter`` describes the most coherent ones, if it is known.
    ``fanning`` (rad^2) and ``contrast`` make fits of several scans comparable. Where None, each scan's own are used.
    ``bvals`` are the shells, in s/mm^2, at which it was estimated, if they are known.

    Examples
    --------
    >>> from bids_sparsefod import Response
    >>> response = Response(axial=1.7e-3, radial=0.3e-3, grey=0.8e-3)  # for SparseFODModel(gtab, response=response)
    >>> response.free
    0.003
    """

    axial: float
    radial: float
    grey: float
    free: float = FREE_WATER
    white_matter: WhiteMatter | None = None
    fanning: float | None = None
    contrast: TissueContrast | None = None
    bvals: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        isotropic_valid = all(0 < value < _LARGEST_DIFFUSIVITY for value in (self.grey, self.free))
        if not (0 <= self.radial < self.axial < _LARGEST_DIFFUSIVITY and isotropic_valid):
            raise UsageError(
                f"The response (axial {self.axial:g}, radial {self.radial:g}, grey {self.grey:g}, free {self.free:g}) "
                "is not that of a fibre. Give diffusivities in mm^2/s with axial above radial, such as 1.7e-3,0.3e-3."
            )
        if self.fanning is not None and not 0 <= self.fanning < np.inf:
            raise UsageError(f"The response's fanning is {self.fanning:g}. Give a variance in rad^2, from 0 up.")
        if self.bvals is not None and not (len(self.bvals) and all(0 < b < np.inf for b in self.bvals)):
            raise UsageError(f"The response's b-values are {list(self.bvals)}. Give those of its weighted shells.")

    @classmethod
    def of_fibre(cls, axial: float, radial: float) -> "Response":
        """Return the response whose grey-matter-like tissue has the fibre's mean diffusivity."""
        return cls(axial, radial, grey=(axial + 2 * radial) / 3)

    @property
    def bundle(self) -> WhiteMatter:
        """The signal with which the default method's FOD is convolved: ``white_matter``, or else the tensor."""
        return self.white_matter or WhiteMatter(0.0, self.axial, self.axial, self.radial)

    def fibre_signal(self, acquisition: Acquisition, axes: np.ndarray) -> np.ndarray:
        """Return the (n_volumes, n_axes) attenuation of fibres along (n_axes, 3) unit world vectors."""
        cosine = acquisition.directions @ axes.T
        return np.exp(-acquisition.bvals[:, None] * (self.radial + (self.axial - self.radial) * cosine**2))

    def isotropic_signal(self, acquisition: Acquisition) -> np.ndarray:
        """Return the (n_volumes, 2) attenuation of grey-matter-like tissue and of free water."""
        return np.exp(-np.outer(acquisition.bvals, [self.grey, self.free]))

    def correction_signal(self, bvals: np.ndarray) -> np.ndarray:
        """Return (n, 2) isotropic signals, zero at b=0, by which tissue may differ from any mixture of the three."""
        grey, free = np.exp(-np.outer([self.grey, self.free], bvals))
        return np.column_stack([grey**0.5 - grey, grey - free])
