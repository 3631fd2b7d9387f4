"""Writing one scan's images and sidecars. Every file appears whole or not at all."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from bids_sparsefod import __version__
from bids_sparsefod.io.derivatives.destinations import Destination
from bids_sparsefod.io.derivatives.maps import Maps
from bids_sparsefod.io.derivatives.sidecars import FORMAT_VERSION
from bids_sparsefod.io.dwi.gradients import write_gradients
from bids_sparsefod.io.files.atomic import write_json
from bids_sparsefod.io.files.nifti_writer import save_image, save_masked
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute

SOURCE_LINK = "source"  # the input dataset's name in DatasetLinks


def source_uris(paths: Iterable[str], bids_dir: Path | None) -> list[str]:
    """Return BIDS URIs for files of the input dataset, and file URIs for the others."""
    return [
        f"bids:{SOURCE_LINK}:{path.relative_to(bids_dir).as_posix()}"
        if bids_dir and path.is_relative_to(bids_dir)
        else path.absolute().as_uri()
        for path in map(Path, dict.fromkeys(paths))
    ]


def write_maps(
    maps: Maps, method: str, sidecar: dict[str, Any], destination: Destination, compute: Compute = SERIAL
) -> list[Path]:
    """Write each of a method's images, with ``sidecar`` and the image's own keys beside it."""
    params = sorted(maps.images, key=lambda param: -maps.images[param].size)  # The largest first shares threads best.

    def write(index: int, _: int) -> list[Path]:
        param = params[index]
        keys = maps.sidecars.get(param, {}) | sidecar
        return [
            write_json(keys, destination.map_path(method, param, ".json")),
            save_masked(maps.images[param], maps.mask, maps.affine, destination.map_path(method, param, ".nii.gz")),
        ]

    return [path for pair in compute.map_chunks(write, len(params), chunk=1) for path in pair]


def write_mask(mask: np.ndarray, affine: np.ndarray, sidecar: dict[str, Any], destination: Destination) -> list[Path]:
    """Write the mask that was used. A scan's methods share it, so it takes nothing of the method from ``sidecar``."""
    keys = {
        "Description": "The voxels that were fitted.",
        "Type": "Brain",
        "FormatVersion": FORMAT_VERSION,
        "SoftwareVersion": __version__,
        "Sources": sidecar["Sources"],
        "Input": sidecar["Input"],
    }
    return [
        write_json(keys | _grid_keys(sidecar, destination), destination.described_path("brain", "mask.json")),
        save_image(mask, affine, destination.described_path("brain", "mask.nii.gz")),
    ]


def write_recovered(scan: MaskedScan, method: str, sidecar: dict[str, Any], destination: Destination) -> list[Path]:
    """Write a recovered scan as an ordinary BIDS scan. The image comes last, so it never stands without gradients."""
    bval, bvec, json_path, image = (
        destination.described_path(method, f"dwi.{extension}") for extension in ("bval", "bvec", "json", "nii.gz")
    )
    keys = {"Description": "The scan recovered in new directions, b=0 first; zero outside the mask.", **sidecar}
    write_gradients(scan.acquisition, scan.affine, bval, bvec)
    write_json(keys | {"SkullStripped": not scan.mask.all()} | _grid_keys(sidecar, destination), json_path)
    return [bval, bvec, json_path, save_masked(scan.signal, scan.mask, scan.affine, image)]


def _grid_keys(sidecar: dict[str, Any], destination: Destination) -> dict[str, str]:
    """Return what BIDS requires of an image whose name has a ``space`` or ``res`` entity."""
    keys = {"SpatialReference": sidecar["Sources"][0]} if sidecar["Sources"] else {}
    return keys | ({"Resolution": "That of the source"} if "_res-" in destination.stem else {})
