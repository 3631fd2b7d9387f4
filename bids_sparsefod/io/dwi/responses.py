"""The fibre response as the user gives it: two numbers, or our JSON file."""

import logging
import os
import sys
from difflib import SequenceMatcher
from pathlib import Path
from typing import Any, TypeGuard

from bids_sparsefod.errors import BadDataError, UsageError
from bids_sparsefod.io.files.atomic import write_json
from bids_sparsefod.io.files.text import read_json, read_text
from bids_sparsefod.model.fibres.response import (
    FLUID_BRIGHTNESS,
    FREE_WATER,
    GREY_BRIGHTNESS,
    Response,
    TissueContrast,
    WhiteMatter,
)

logger = logging.getLogger(__name__)

FORMAT_VERSION = 1
_UNITS = "mm^2/s"
_KEYS = {
    "axial": "AxialDiffusivity",
    "radial": "RadialDiffusivity",
    "grey": "GreyMatterDiffusivity",
    "free": "FreeWaterDiffusivity",
}
WHITE_MATTER_KEYS = {
    "stick_fraction": "StickFraction",
    "stick_axial": "StickAxial",
    "zeppelin_axial": "ZeppelinAxial",
    "zeppelin_radial": "ZeppelinRadial",
    "floor": "Floor",
}
CONTRAST_KEYS = {
    "white_diffusivity": "WhiteDiffusivity",
    "grey_diffusivity": "GreyDiffusivity",
    "separation": "Separation",
    "grey_brightness": "GreyBrightness",
    "fluid_brightness": "FluidBrightness",
}
_OPTIONAL_KEYS = ("WhiteMatter", "Fanning", "TissueContrast", "BValues")
# What the participant and the group level write beside the diffusivities.
_PROVENANCE_KEYS = ("SoftwareVersion", "Sources", "Input", "Calibration", "Warnings", "Pooling", "Subjects", "Scans")
_MISSPELT = 0.8  # likeness to a known key
_SMALLEST_AXIAL = 1e-5  # mm^2/s: far below fixed tissue, and far above any value in m^2/s.
_DIFFUSIVITIES = (1e-7, 1e-2)  # mm^2/s. A value in m^2/s lies below, and one in um^2/ms above.
# What a file may hold, beyond what the classes demand. No estimate of ours lies outside.
_PLAUSIBLE = {
    **dict.fromkeys(("GreyMatterDiffusivity", "FreeWaterDiffusivity", "ZeppelinAxial"), _DIFFUSIVITIES),
    **dict.fromkeys(("WhiteDiffusivity", "GreyDiffusivity"), _DIFFUSIVITIES),
    "GreyBrightness": GREY_BRIGHTNESS,
    "FluidBrightness": FLUID_BRIGHTNESS,
    "Fanning": (0, 2),
}
_FORMS = "Give auto, AXIAL,RADIAL in mm^2/s such as 1.7e-3,0.3e-3, or a file such as group_response.json."


def parse_response(text: str) -> Response | None:
    """Return the response that ``--response`` names, or None for ``auto``."""
    if text == "auto":
        return None
    try:
        numbers = [float(word) for word in text.split(",")]
    except ValueError:
        if os.path.lexists(text) or os.sep in text or ("," not in text and Path(text).suffix[1:].isalpha()):
            return read_response(text)
        numbers = []
    if len(numbers) != 2:
        raise UsageError(f"--response is '{text}'. {_FORMS}")
    return _in_known_units(Response.of_fibre(*numbers))


def read_response(path: Path | str) -> Response:
    """Read a response file. It needs only the axial and radial diffusivities."""
    if read_text(path).lstrip()[:1] in set("#-0123456789"):
        raise BadDataError(f"{path} is not JSON. MRtrix3's response files hold harmonics and cannot be used. {_FORMS}")
    content = read_json(path)
    if (version := content.get("FormatVersion", FORMAT_VERSION)) != FORMAT_VERSION or version is True:
        raise BadDataError(f"{path} has FormatVersion {version!r}, not {FORMAT_VERSION}. Correct it, or upgrade.")
    if (units := content.get("Units", _UNITS)) != _UNITS:
        raise BadDataError(f"{path} has Units {units!r}. Give diffusivities in {_UNITS}.")
    _check_keys(path, content)
    axial, radial = (_diffusivity(path, content, name) for name in ("axial", "radial"))
    try:
        grey = _diffusivity(path, content, "grey", Response.of_fibre(axial, radial).grey)
        free = _diffusivity(path, content, "free", FREE_WATER)
        white_matter = _read_object(content, "WhiteMatter", WhiteMatter, WHITE_MATTER_KEYS)
        contrast = _read_object(content, "TissueContrast", TissueContrast, CONTRAST_KEYS)
        if not ((fanning := content.get("Fanning")) is None or _is_number(fanning)):
            raise UsageError('"Fanning" needs a number, in rad^2. Correct it, or remove it.')
        bvals = content.get("BValues")
        if not (bvals is None or (isinstance(bvals, list) and all(map(_is_number, bvals)))):
            raise UsageError('"BValues" needs a list of numbers, in s/mm^2. Correct it, or remove it.')
        shells = None if bvals is None else tuple(map(float, bvals))
        response = _in_known_units(Response(axial, radial, grey, free, white_matter, fanning, contrast, shells))
        _check_plausible(content)
        return response
    except UsageError as error:
        raise BadDataError(f"{path}: {error}") from error


def write_response(response: Response, path: Path | str, **extra: Any) -> Path:
    """Write a file for ``--response``, with any further keys that say where it came from."""
    values = {key: getattr(response, name) for name, key in _KEYS.items()}
    bundle, contrast = describe_white_matter(response.white_matter), describe_contrast(response.contrast)
    optional = bundle, response.fanning, contrast, response.bvals
    values |= {key: value for key, value in zip(_OPTIONAL_KEYS, optional, strict=True) if value is not None}
    return write_json({"FormatVersion": FORMAT_VERSION, "Units": _UNITS, **values, **extra}, path)


def describe_white_matter(white_matter: WhiteMatter | None) -> dict[str, float] | None:
    """Return the ``WhiteMatter`` object of response files and sidecars."""
    return _describe(white_matter, WHITE_MATTER_KEYS)


def describe_contrast(contrast: TissueContrast | None) -> dict[str, float] | None:
    """Return the ``TissueContrast`` object of response files and sidecars."""
    return _describe(contrast, CONTRAST_KEYS)


def _describe(value: Any, keys: dict[str, str]) -> dict[str, float] | None:
    return None if value is None else {key: getattr(value, name) for name, key in keys.items()}


def _read_object(content: dict[str, Any], key: str, kind: type, keys: dict[str, str]) -> Any:
    if (given := content.get(key)) is None:
        return None
    if not (isinstance(given, dict) and given.keys() == set(keys.values()) and all(map(_is_number, given.values()))):
        raise UsageError(f'"{key}" needs a number for each of {", ".join(keys.values())}. Correct it, or remove it.')
    _check_plausible(given)
    return kind(**{name: float(given[inner]) for name, inner in keys.items()})


def _check_plausible(values: dict[str, Any]) -> None:
    for key, (least, most) in _PLAUSIBLE.items():
        if _is_number(value := values.get(key)) and not least <= value <= most:
            raise UsageError(
                f'"{key}" is {value:g}, which no brain has: it lies between {least:g} and {most:g}. '
                "Correct it, or pool the response again."
            )


def _is_number(value: Any) -> TypeGuard[float]:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) <= sys.float_info.max


def _check_keys(path: Path | str, content: dict[str, Any]) -> None:
    """Name each key that is not ours. A misspelt one is refused, since its default would be used in its place."""
    known = {key.lower(): key for key in ("FormatVersion", "Units", *_OPTIONAL_KEYS, *_KEYS.values())}
    for key in sorted(content.keys() - {*known.values(), *_PROVENANCE_KEYS}):
        likeness, nearest = max((SequenceMatcher(None, key.lower(), low).ratio(), own) for low, own in known.items())
        message = f'{path} has the unknown key "{key}". The nearest known one is "{nearest}".'
        if likeness >= _MISSPELT and nearest not in content:
            raise BadDataError(f"{message} Correct it, or remove it.")
        logger.warning("%s It was ignored.", message)


def _diffusivity(path: Path | str, content: dict[str, Any], name: str, default: float | None = None) -> float:
    value = content.get(_KEYS[name], default)
    if not _is_number(value):
        raise BadDataError(f'{path} has no number for "{_KEYS[name]}". Give it in {_UNITS}, without quotes.')
    return float(value)


def _in_known_units(response: Response) -> Response:
    if (axial := min(response.axial, response.bundle.stick_axial)) < _SMALLEST_AXIAL:
        raise UsageError(f"The axial diffusivity {axial:g} is too small. Give it in {_UNITS}, such as 1.7e-3.")
    return response
