"""Writing one scan's images and sidecars. Every file appears whole or not at all."""

from pathlib import Path
from typing import Any

from bids_sparsefod import __version__
from bids_sparsefod.io.derivatives.destinations import Destination
from bids_sparsefod.io.derivatives.maps import Maps
from bids_sparsefod.io.derivatives.sidecars import FORMAT_VERSION, describe_image
from bids_sparsefod.io.dwi.gradients import write_gradients
from bids_sparsefod.io.files.atomic import write_json
from bids_sparsefod.io.files.nifti_writer import save_image, save_masked
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute


def write_maps(
    maps: Maps, method: str, sidecar: dict[str, Any], destination: Destination, compute: Compute = SERIAL
) -> list[Path]:
    """Write each of a method's images, with ``sidecar`` and the image's own keys beside it."""
    params = sorted(maps.images, key=lambda param: -maps.images[param].size)  # The largest first shares threads best.

    def write(index: int, _: int) -> list[Path]:
        param = params[index]
        values, path = maps.images[param], destination.map_path(method, param, ".nii.gz")
        own = maps.sidecars.get(param, {})
        keys = describe_image(values, maps.mask, sidecar["Sources"], path.name) | own | sidecar
        return [
            write_json(keys, destination.map_path(method, param, ".json")),
            save_masked(values, maps.mask, maps.affine, path, maps.space),
        ]

    return [path for pair in compute.map_chunks(write, len(params), chunk=1) for path in pair]


def write_mask(result: Maps | MaskedScan, sidecar: dict[str, Any], destination: Destination) -> list[Path]:
    """Write the mask that was used. A scan's methods share it, so it takes nothing of the method from ``sidecar``."""
    keys = {
        "Description": "The voxels that were fitted.",
        "Type": "Brain",
        "FormatVersion": FORMAT_VERSION,
        "SoftwareVersion": __version__,
        "Sources": sidecar["Sources"],
        "Input": sidecar["Input"],
    }
    path = destination.described_path("brain", "mask.nii.gz")
    keys |= describe_image(result.mask, result.mask, sidecar["Sources"], path.name)
    return [
        write_json(keys, destination.described_path("brain", "mask.json")),
        save_image(result.mask, result.affine, path, result.space),
    ]


def write_recovered(scan: MaskedScan, method: str, sidecar: dict[str, Any], destination: Destination) -> list[Path]:
    """Write a recovered scan as an ordinary BIDS scan. The image comes last, so it never stands without gradients."""
    bval, bvec, json_path, image = (
        destination.described_path(method, f"dwi.{extension}") for extension in ("bval", "bvec", "json", "nii.gz")
    )
    keys = {"Description": "The scan recovered in new directions, b=0 first; zero outside the mask.", **sidecar}
    write_gradients(scan.acquisition, scan.affine, bval, bvec)
    write_json(keys | describe_image(scan.signal, scan.mask, sidecar["Sources"], image.name), json_path)
    return [bval, bvec, json_path, save_masked(scan.signal, scan.mask, scan.affine, image, scan.space)]
