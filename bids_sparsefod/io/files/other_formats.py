"""How to turn an image of another format into NIfTI, with a program that reads that format."""

import re
import shlex

_NAME = re.compile(r"(?P<stem>.+?)\.(?P<format>[a-z]+)(?P<packing>\.(gz|bz2|zst|zip))?", re.IGNORECASE)
_MRTRIX_TABLES = ("mif", "mih")  # The formats that hold their gradients.
_MRTRIX_READS = ("mif", "mif.gz", "mih", "mgh", "mgh.gz", "mgz", "img")
_BY_OTHER_PROGRAMS = {"par": "dcm2niix", "mnc": "mnc2nii", "mha": "3D Slicer", "mhd": "3D Slicer", "src": "DSI Studio"}


def conversion_advice(name: str, has_gradients: bool = False) -> str:
    """Return a sentence, with no full stop, for a file's name. ``has_gradients`` means that none need be exported."""
    match = _NAME.fullmatch(name)
    kind, packing = (match["format"].lower(), (match["packing"] or "").lower()) if match else ("", "")
    source = shlex.quote(name)
    image, bvec, bval = (shlex.quote(f"{match['stem'] if match else name}.{end}") for end in ("nii.gz", "bvec", "bval"))
    if kind + packing in _MRTRIX_READS:
        export = f" -export_grad_fsl {bvec} {bval}" * (kind in _MRTRIX_TABLES and not has_gradients)
        return f"Convert it, as with `mrconvert {source} {image}{export}`"
    if packing and kind + packing not in ("nii.gz", "src.gz"):
        return "Unpack it first"
    if kind in ("nrrd", "nhdr"):
        return (
            f"Convert it with 3D Slicer's `DWIConvert --conversionMode NrrdToFSL --inputVolume {source} "
            f"--outputVolume {image} --outputBVectors {bvec} --outputBValues {bval}`"
        )
    if kind in _BY_OTHER_PROGRAMS:
        return f"Convert it with {_BY_OTHER_PROGRAMS[kind]}"
    return "Give a NIfTI file that ends in .nii or .nii.gz, such as dcm2niix writes"
