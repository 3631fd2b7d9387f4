"""Which way a maker's k-space runs. ISMRMRD does not say, and the wrong way turns the image by 180 degrees."""

from dataclasses import dataclass
from typing import Any

from bids_sparsefod.model.notes import note


@dataclass(frozen=True)
class Vendor:
    """The header's ``systemVendor``; empty if there is none, as in the files that we write."""

    name: str

    @classmethod
    def of(cls, header: Any) -> "Vendor":
        system = header.acquisitionSystemInformation
        return cls(str((system and system.systemVendor) or "").strip())

    @property
    def conjugate(self) -> bool:
        """Whether the direction vectors assume a forward Fourier transform.

        Ours is the inverse one, which gives the same magnitudes from the conjugates of the samples.
        """
        return "siemens" in self.name.lower()

    @property
    def warnings(self) -> tuple[str, ...]:
        if self.conjugate or not self.name:
            return ()
        message = (
            f"The orientation of k-space from {self.name} has not been checked on real data. "
            "Compare S0 with the scanner's own image: it may be turned by 180 degrees in plane."
        )
        return (note(message),)
