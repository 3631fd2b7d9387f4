"""Writing a shorter copy of a scan."""

from pathlib import Path

from bids_sparsefod.errors import UsageError
from bids_sparsefod.evaluation.schemes import subsample_volumes
from bids_sparsefod.io.dwi.gradients import check_tables, read_table, write_gradients
from bids_sparsefod.io.dwi.scan_files import GradientSettings, Series
from bids_sparsefod.io.files.atomic import write_json
from bids_sparsefod.io.files.nifti_reader import open_image
from bids_sparsefod.io.files.nifti_writer import save_volumes
from bids_sparsefod.io.files.text import read_json
from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.model.scan.gradient_table import CheckedTable


def beside(image: Path, extension: str) -> Path:
    """Return the path of an image's .bval, .bvec or .json."""
    return image.with_name(image.name.removesuffix(".gz").removesuffix(".nii") + extension)


def check_output_image(image: Path, extensions: tuple[str, ...], inputs: list[Path]) -> None:
    """Refuse an output that is not named as NIfTI, or that would replace an input, itself or by a file beside it."""
    if not image.name.endswith((".nii", ".nii.gz")):
        raise UsageError(f"{image} is not the name of a NIfTI image. End it with .nii or .nii.gz.")
    protected = {path.resolve() for path in inputs}
    for path in (image, *(beside(image, extension) for extension in extensions)):
        if path.resolve() in protected:
            raise UsageError(f"Writing {path} would replace an input. Choose another name.")


def subsample_files(
    dwi: Path, bval: Path, bvec: Path, output: Path, count: int, b0_threshold: float | None = None
) -> CheckedTable:
    """Write the b=0 volumes and the most even ``count`` directions of each shell, and return which those are.

    The kept b-values and vectors are written as they were read, so the files keep their convention.
    """
    sidecar = beside(dwi, ".json")
    check_output_image(output, (".bval", ".bvec", ".json"), [dwi, bval, bvec, sidecar])
    image, settings = open_image(dwi), GradientSettings("bids", b0_threshold=b0_threshold)
    stored = read_table(Series(str(dwi), str(bval), str(bvec)), image.grid.affine, settings, image.n_volumes)
    table = check_tables([stored], settings)
    try:
        chosen = subsample_volumes(table.acquisition, count)
    except UsageError as error:
        raise UsageError(f"{bval}: {error}") from None
    kept = table.volumes[chosen]
    metadata = read_json(sidecar) if sidecar.exists() else None

    volumes = (volume for index, volume in enumerate(image.volumes()) if index in kept)
    save_volumes(volumes, (*image.grid.shape, len(kept)), image.grid.affine, output, image.grid.space)
    as_stored = Acquisition(stored.bvals[kept], stored.vectors[kept])
    write_gradients(as_stored, image.grid.affine, beside(output, ".bval"), beside(output, ".bvec"))
    if metadata is not None:
        write_json(metadata, beside(output, ".json"))
    return CheckedTable(table.acquisition.select(chosen), kept, image.warnings + table.warnings)
