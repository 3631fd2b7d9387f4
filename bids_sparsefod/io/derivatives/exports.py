"""A result's fibres in the formats, and the frames, of the tools that come next."""

from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import numpy as np

from bids_sparsefod.io.derivatives.maps import Maps
from bids_sparsefod.io.files.atomic import atomic_path
from bids_sparsefod.io.files.nifti_writer import save_image, save_masked
from bids_sparsefod.model.fibres.dipy_peaks import dipy_harmonics, peaks_and_metrics
from bids_sparsefod.model.scan.frames import from_world
from bids_sparsefod.model.scan.masked import unmask
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute

_SAME_FIBRE = np.cos(np.radians(30))  # A lobe that holds two merged peaks lies between them.
_WIDEST_CONE = 90  # degrees: the direction is unknown


def fibre_vectors(maps: Maps) -> np.ndarray:
    """Return (n_voxels, n_peaks, 3) world vectors, zero where absent: the peaks, or a tensor's main axis times FA."""
    if "peaks" in maps.images:
        return maps.images["peaks"].reshape(len(maps.images["peaks"]), -1, 3)
    return (maps.images["v1"] * maps.images["fa"][:, None])[:, None]


def write_fixels(maps: Maps, stem: str, compute: Compute) -> list[Path]:
    """Write an MRtrix3 fixel directory, in world axes. The format cannot hold a result with no fibre at all.

    If the FOD's size is a density, the fixels are its lobes with their integrals. Otherwise they are the peaks.
    """
    directions, sizes = _directions_and_sizes(maps)
    cones = maps.images.get("uncertainty")
    if "density" in maps.images:
        from bids_sparsefod.model.fibres.fixels import find_fixels

        peaks, (directions, sizes) = directions, find_fixels(maps.images["fod"], compute)
        cones = None if cones is None else _cones_of_lobes(directions, peaks, cones)
    present = sizes > 0
    if not present.any():
        return []
    counts = present.sum(axis=1)
    index = np.column_stack([counts, np.cumsum(counts) - counts]).astype(np.uint32)
    folder = Path(f"{stem}_fixels")
    per_fixel = {"directions": directions, "fraction" if "peaks" in maps.images else "fa": sizes}
    if cones is not None:
        per_fixel["uncertainty"] = cones
    written = [
        save_image(values[present].reshape(counts.sum(), -1, 1), np.eye(4), folder / f"{name}.nii", nifti2=True)
        for name, values in per_fixel.items()
    ]
    return [*written, save_image(unmask(index, maps.mask), maps.affine, folder / "index.nii", maps.space, nifti2=True)]


def _cones_of_lobes(lobes: np.ndarray, peaks: np.ndarray, cones: np.ndarray) -> np.ndarray:
    """Give each of (n, k, 3) lobes the cone of its nearest peak, or the widest cone if no peak is near."""
    cosines = np.abs(lobes @ peaks.mT)
    nearest = np.take_along_axis(cones, cosines.argmax(axis=2), axis=1)
    return np.where(cosines.max(axis=2) > _SAME_FIBRE, nearest, _WIDEST_CONE)


def write_dyads(maps: Maps, stem: str) -> list[Path]:
    """Write unit vectors in the frame of a BIDS .bvec, and their sizes, under the names that FSL's bedpostx uses."""
    directions, sizes = _directions_and_sizes(maps)
    folder = Path(f"{stem}_dyads")
    written = [save_image(maps.mask, maps.affine, folder / "nodif_brain_mask.nii.gz", maps.space)]
    for peak in range(sizes.shape[1]):
        images = {f"dyads{peak + 1}": from_world(directions[:, peak], maps.affine)}
        images[f"mean_f{peak + 1}samples"] = sizes[:, peak]
        for name, values in images.items():
            written.append(save_masked(values, maps.mask, maps.affine, folder / f"{name}.nii.gz", maps.space))
    return written


def write_pam5(maps: Maps, stem: str) -> list[Path]:
    """Write DIPY's peaks file. DIPY tracks along the image's axes, so the directions and the FOD are in those."""
    from dipy.io.peaks import save_pam

    pam = peaks_and_metrics(from_world(fibre_vectors(maps), maps.affine, "voxel"), maps.mask)
    if (harmonics := maps.images.get("fod", maps.images.get("odf"))) is not None:
        to_world = np.linalg.inv(from_world(np.eye(3), maps.affine, "voxel"))
        pam.shm_coeff = unmask(dipy_harmonics(harmonics, to_world), maps.mask)
    pam.affine = maps.space.as_stored(maps.affine)
    path = Path(f"{stem}_peaks.pam5")
    with atomic_path(path, extension=path.suffix) as temporary:
        save_pam(temporary, pam)
    return [path]


def write_exports(maps: Maps, formats: Iterable[str], stem: str, compute: Compute = SERIAL) -> list[Path]:
    """Write each format to a path that starts with ``stem``, and return all the files."""
    writers: dict[str, Callable[[Maps, str], list[Path]]]
    writers = {"fixels": partial(write_fixels, compute=compute), "dyads": write_dyads, "pam5": write_pam5}
    return [path for name in dict.fromkeys(formats) for path in writers[name](maps, stem)]


def _directions_and_sizes(maps: Maps) -> tuple[np.ndarray, np.ndarray]:
    vectors = fibre_vectors(maps)
    sizes = np.linalg.norm(vectors, axis=-1)
    return vectors / np.where(sizes > 0, sizes, 1)[..., None], sizes
