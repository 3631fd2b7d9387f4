"""Faults that no step corrects: they are named, and a spoilt b=0 is set aside if there is a sound one."""

from dataclasses import replace

import numpy as np

from bids_sparsefod.io.dwi.checking import CheckedScan
from bids_sparsefod.io.dwi.passes import flat_volumes
from bids_sparsefod.io.dwi.phase_encoding import read_sidecars
from bids_sparsefod.model.notes import note
from bids_sparsefod.model.scan.gradient_table import list_volumes
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.preparation.damage.disagreement import find_disagreement
from bids_sparsefod.preparation.damage.screening import Screened
from bids_sparsefod.preparation.damage.stripes import is_striped
from bids_sparsefod.solvers.kernels.compute import SERIAL

_STRIPED = (
    "Odd and even slices disagree in {}, as when the head moves within a volume. That is not corrected{}. "
    "Look at the scan from the side, and remove spoilt volumes or use another run."
)
_DISPLACED = (
    "The volumes at b={:.0f} still disagree at the edges of the tissue, which makes false fibres. The head probably "
    "moved more than could be corrected. Look at the scan with --export aligned, and remove spoilt volumes."
)
_SPLIT = (
    "The volumes at b={:.0f} fall into two sets that show the head differently, which makes false fibres. If the file "
    "holds both polarities of phase encoding, split it into two runs and give --join-runs."
)
_SORTED = note(
    "Philips volumes are often sorted by b-value in conversion, as these may be. They are then not in the order of "
    "time, and the framewise displacement is several times too large. The correction is not affected."
)


def with_sound_reference(checked: CheckedScan) -> CheckedScan:
    """Leave out the striped b=0 volumes that come before the first sound one, which then sets the head's position."""
    unweighted = checked.volumes[~checked.acquisition.weighted & (checked.parts == 0)]
    if len(unweighted) < 2:
        return checked
    volumes = (
        flat.reshape(checked.grid.shape, order="F") for flat in flat_volumes(checked.images[:1], unweighted, SERIAL)
    )
    sound = next((index for index, volume in enumerate(volumes) if not is_striped(volume)), 0)
    if not sound:
        return checked
    spoilt = np.isin(checked.volumes, unweighted[:sound])
    message = (
        f"Odd and even slices disagree in the b=0 {list_volumes(spoilt, checked.volumes)}, so volume "
        f"{unweighted[sound]} was the reference instead. The head lies where that one has it."
    )
    unused = sorted(checked.estimates["UnusedVolumes"] + unweighted[:sound].tolist())
    return replace(
        checked,
        volumes=checked.volumes[~spoilt],
        acquisition=checked.acquisition.select(~spoilt),
        estimates=checked.estimates | {"UnusedVolumes": unused},
        warnings=(*checked.warnings, message),
    )


def lasting_faults(checked: CheckedScan, screened: Screened) -> tuple[str, ...]:
    """Name what is wrong with a scan after its alignment and repair."""
    warnings = _stripes(checked, screened) + _disagreements(checked, screened.scan)
    return (*warnings, *[_SORTED] * _may_be_sorted(checked))


def _stripes(checked: CheckedScan, screened: Screened) -> list[str]:
    """Dark slices make stripes too, but those have been repaired, or named."""
    named = [each["Volume"] for each in screened.keys.get("Slices", ())]
    striped = np.isin(screened.volumes, np.setdiff1d(checked.striped, named))
    at_b0 = (striped & ~screened.scan.acquisition.weighted).any()
    consequence = ", and every result rests on the b=0 image" if at_b0 else ""
    return [_STRIPED.format(list_volumes(striped, screened.volumes), consequence)] if striped.any() else []


def _disagreements(checked: CheckedScan, scan: MaskedScan) -> list[str]:
    """Motion that is kept has its own warning."""
    if checked.motion is None or checked.motion.outcome == "kept":
        return []
    warnings = []
    for bval, shell in zip(scan.acquisition.shell_bvals, scan.acquisition.shells, strict=True):
        found = find_disagreement(scan, shell)
        if found.is_split:
            warnings.append(_SPLIT.format(bval))
        elif found.is_displaced:
            warnings.append(_DISPLACED.format(bval))
    return warnings


def _may_be_sorted(checked: CheckedScan) -> bool:
    """With one b=0 and one shell, sorting changes nothing."""
    acquisition, motion = checked.acquisition, checked.motion
    could_interleave = len(acquisition.shells) > 1 or np.count_nonzero(~acquisition.weighted) > 1
    if motion is None or motion.outcome == "unsettled" or checked.files.preprocessed or not could_interleave:
        return False
    maker = str(read_sidecars(checked.files.images[0]).get("Manufacturer"))
    return "philips" in maker.lower() and bool((np.diff(acquisition.bvals) >= 0).all())
