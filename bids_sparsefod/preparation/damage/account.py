"""Saying what damage was found and what was done about it, in words and as keys of a sidecar."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from bids_sparsefod.model.notes import note_if_few
from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.model.scan.gradient_table import list_volumes
from bids_sparsefod.preparation.damage.prediction import gap_rows
from bids_sparsefod.preparation.damage.repair import Repair, is_lone_b0
from bids_sparsefod.preparation.damage.survey import Damage

_LISTED = 8
_KEPT = "Nothing was changed, as outliers were to be kept, so the fibres may be wrong."


@dataclass(frozen=True, eq=False)
class Account:
    """A scan's damage. ``numbers`` are its volumes' indices in the file, and ``repair`` is None if none was wanted.

    ``doubtful`` says which volumes had findings that were set aside, and so are not in ``damage``.
    """

    damage: Damage
    repair: Repair | None
    acquisition: Acquisition
    numbers: np.ndarray
    n_voxels: int
    doubtful: np.ndarray

    @property
    def warnings(self) -> tuple[str, ...]:
        return (*self._gains(), *self._volumes(), *self._slices(), *self._blanks(), *self._hopeless(), *self._doubts())

    @property
    def keys(self) -> dict[str, Any]:
        """JSON values. Volumes and slices count from 0."""
        damage, numbers = self.damage, self.numbers.tolist()
        slices = {volume: np.flatnonzero(own).tolist() for volume, own in enumerate(damage.slices.T) if own.any()}
        return {
            "Kept": self.repair is None,
            "Counts": {
                "Volumes": int(damage.spoilt.sum()),
                "Slices": int(damage.slices.sum()),
                "ZeroFilledVoxels": len(gap_rows(damage.blanks)),
                "GainChanges": len(self._runs()) - 1,
            },
            "Volumes": self.numbers[damage.spoilt].tolist(),
            "DoubtfulVolumes": self.numbers[self.doubtful].tolist(),
            "SliceAxis": "ijk"[damage.axis],
            "Slices": [{"Volume": numbers[volume], "Slices": own} for volume, own in slices.items()],
            "ZeroFilled": [{"Volume": numbers[volume], "Voxels": len(rows)} for volume, rows in damage.blanks.items()],
            "Gains": [
                {"FirstVolume": numbers[run[0]], "Gain": round(float(damage.gains[run[0]]), 4)}
                for run in self._runs()[1:]
            ],
        }

    def _named(self, volumes: list[int]) -> str:
        return list_volumes(np.isin(np.arange(len(self.numbers)), volumes), self.numbers)

    def _done(self, action: str) -> str:
        return _KEPT if self.repair is None else action

    def _runs(self) -> list[np.ndarray]:
        return np.split(np.arange(len(self.numbers)), np.flatnonzero(np.diff(self.damage.gains)) + 1)

    def _gains(self) -> list[str]:
        return [
            f"The gain changes at volume {self.numbers[run[0]]} (counting from 0), as when runs are joined in one "
            f"file: to volume {self.numbers[run[-1]]} it is {self.damage.gains[run[0]]:.2f} times the first run's. "
            + self._done("Those volumes were scaled to match. Check that the runs share an echo time.")
            for run in self._runs()[1:]
        ]

    def _volumes(self) -> list[str]:
        damage, groups = self.damage, defaultdict(list)
        for volume in np.flatnonzero(damage.spoilt).tolist():
            groups[damage.brightness[volume] > 1, self.repair and self.repair.dropped[volume]].append(volume)
        warnings = []
        for (brighter, dropped), volumes in groups.items():
            shares = ", ".join(f"{share:.0%}" for share in damage.brightness[volumes[:_LISTED]])
            action = f"{'They were' if len(volumes) > 1 else 'It was'} left out of the fit."
            if not dropped:
                action = (
                    "Too few directions or b=0 volumes would be left without it, so nothing was changed and the "
                    "fibres are probably wrong. Use another run."
                )
            warnings.append(
                f"The signal is far {'brighter' if brighter else 'darker'} than the rest of the scan predicts "
                f"({shares} of it) in {self._named(volumes)}. {self._done(action)}"
            )
        return warnings

    def _slices(self) -> list[str]:
        slices, groups = self.damage.slices, defaultdict(list)
        for volume in np.flatnonzero(slices.any(axis=0)).tolist():
            groups[self.repair and is_lone_b0(self.acquisition, self.repair.dropped, volume)].append(volume)
        warnings = []
        for lone, volumes in groups.items():
            places = [f"{_spans(slices[:, volume])} of volume {self.numbers[volume]}" for volume in volumes[:_LISTED]]
            more = f"; and in {len(volumes) - _LISTED} more volumes" if len(volumes) > _LISTED else ""
            action = "They were scaled to match the slices round them." if lone else self._predicted(volumes)
            warnings.append(
                "Some slices are far darker or brighter than the rest of the scan predicts, as when the head moves: "
                f"{'; '.join(places)}{more} (counting from 0, along axis {'ijk'[self.damage.axis]}). "
                + self._done(action)
            )
        return warnings

    def _blanks(self) -> list[str]:
        if not (volumes := list(self.damage.blanks)):
            return []
        count = len(gap_rows(self.damage.blanks))
        found = f"{count:,} voxels are zero in {self._named(volumes)}, as where the head left the field of view."
        return [note_if_few(f"{found} {self._done(self._predicted(volumes))}", count, self.n_voxels)]

    def _doubts(self) -> list[str]:
        if not self.doubtful.any():
            return []
        return [
            f"Much of {list_volumes(self.doubtful, self.numbers)} is far from what the rest of the scan predicts. That "
            "is too much to repair, and unusual tissue may explain it, so nothing was changed there. Look at those "
            "volumes, and remove them if they are damaged."
        ]

    def _predicted(self, volumes: list[int]) -> str:
        everywhere = self.repair is None or not any(self.repair.hopeless[volume] for volume in volumes)
        start = "Those values" if everywhere else "Where enough directions are left, those values"
        return f"{start} were replaced by a prediction from the other volumes and the neighbouring voxels."

    def _hopeless(self) -> list[str]:
        if self.repair is None or not (volumes := [volume for volume, n in self.repair.hopeless.items() if n]):
            return []
        found = f"Too few directions are left to predict the damaged values of {self._named(volumes)}"
        if not (count := self.repair.left_out):
            return [f"{found} in most of the mask. Nothing was changed there, so the fibres are probably wrong."]
        message = f"{found} in {count:,} voxels. They are left out, and are zero in the outputs."
        return [note_if_few(message, count, self.n_voxels)]


def _spans(chosen: np.ndarray) -> str:
    """Name the slices of a boolean array, as in "slices 3, 7 to 9"."""
    indices = np.flatnonzero(chosen)
    runs = np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1)
    spans = ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
    return f"slice{'s' * (len(indices) > 1)} {spans}"
