"""The methods paragraph, written from the sidecars so that it states what was really done."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from bids_sparsefod._locking import exclusive
from bids_sparsefod.errors import SparseFODError
from bids_sparsefod.io.derivatives.records import Record
from bids_sparsefod.io.files.atomic import write_json, write_text
from bids_sparsefod.io.files.text import read_json
from bids_sparsefod.methods.table import DEFAULT_METHOD, METHODS, Method
from bids_sparsefod.reports.pages.references import as_bibtex, as_text

_FORMAT_VERSION = 1
_CITATION = re.compile(r"\[@(\w+)\]")  # as Pandoc reads it
_WORD_START = re.compile(r"(?<=[a-z0-9])(?=[A-Z])")
_MOST_SHELLS = 5
_MOST_SUBJECTS = 8
_MASKS = {"computed": "A brain mask was computed from the scan.", "none": "No brain mask was applied."}
_MEASURED = "Head motion and linear eddy-current distortion were estimated from the images"
_MOTION = {
    "corrected": f"{_MEASURED}, and the volumes were resampled once into the position of the first b = 0 image, with "
    "the gradients rotated and the intensity corrected for stretch. Motion within a volume was not corrected.",
    "kept": f"{_MEASURED}, but were not corrected.",
    "negligible": f"{_MEASURED}, and were too small to need correction.",
    "unsettled": "Head motion and eddy currents could not be estimated from the images, and were not corrected.",
}
_FIELD_SOURCES = {
    "epi": "b = 0 images of opposite phase encoding [@reversed_gradients], with the head's motion between them",
    "phasediff": "an unwrapped phase difference",
    "phases": "the unwrapped difference of two phase images",
    "fieldmap": "a field map",
}
_TRACTS = (
    "An atlas of named bundles was fitted to the fibre orientations, by an affine and a smooth warp. Along each bundle "
    "we averaged FA, MD and the integral of the lobes that ran with it."
)
_TASKS = {
    "fibres": "Fibre orientations were estimated with {}. They were written as peaks, and as spherical harmonics in "
    "the basis of MRtrix3 [@mrtrix3].",
    "signal": "The signal in unmeasured directions and its Funk-Radon ODF were recovered with {}.",
    "tensor": "Diffusion tensors were estimated with {}.",
}


def describe(records: Iterable[Record]) -> list[str]:
    """Return a paragraph for each distinct way in which finished scans were processed, with citations as ``[@key]``."""
    scans: dict[tuple[str, str], dict[tuple[str, str], list[str]]] = defaultdict(lambda: defaultdict(list))
    with_tracts = set()
    for record in records:
        if record.status == "finished" and record.method in METHODS:
            method, sidecar = METHODS[record.method], record.sidecar
            response = _response(sidecar["Calibration"]) if method.family == "fibres" else ""
            scans[record.stem, _preparation(sidecar)][response, method.family].append(_name(sidecar, method))
            if "atlas" in record.extras:
                with_tracts.add(record.stem)
    paragraphs = []
    for (stem, preparation), fits in scans.items():
        tasks = [
            response + _TASKS[family].format("; and with ".join(names)) for (response, family), names in fits.items()
        ]
        paragraphs.append(" ".join([preparation, *tasks, *[_TRACTS] * (stem in with_tracts)]))
    return list(dict.fromkeys(paragraphs))


def _preparation(sidecar: Mapping[str, Any]) -> str:
    given = sidecar.get("Input", {})
    sentences = [
        f"Diffusion MRI data{_scheme(given)} were processed with bids-sparsefod {sidecar['SoftwareVersion']}, "
        "a BIDS App built on Nipype [@nipype]."
    ]
    if given.get("BvecFix"):
        sentences.append(f"The gradient directions were corrected ({given['BvecFix']}).")
    if "Motion" in given:
        sentences.append(_MOTION[given["Motion"]["Outcome"]])
        sentences.append(_distortion(given.get("Distortion", {})))
    if (outliers := given.get("Outliers")) and not outliers["Kept"]:
        sentences.append(
            "Any outlying volumes were left out, outlying slices and zero-filled regions were replaced by a "
            "prediction, and changes of gain were evened out."
        )
    if "Mask" in given:
        sentences.append(_MASKS.get(given["Mask"], "The analysis was limited to an existing mask."))
    if "Calibration" in sidecar:
        estimated = sidecar["Calibration"].get("NoiseCorrection", 1) is not None
        sentences.append(f"The noise level was {'estimated from the data' if estimated else 'given'}.")
        if sidecar["Calibration"].get("Interpolated"):
            sentences.append("Noise and neighbourhoods were taken at the data's resolution before interpolation.")
    return " ".join(sentences)


def _distortion(keys: Mapping[str, Any]) -> str:
    if keys.get("Outcome") != "corrected":
        return "No correction of susceptibility distortion was applied."
    return (
        f"The off-resonance field was estimated from {_FIELD_SOURCES[keys['Kind']]}. Its distortion was undone in one "
        "resampling with any motion, and the intensity and the noise level were corrected for stretch."
    )


def _response(calibration: Mapping[str, Any]) -> str:
    if calibration["ResponseVoxels"]:
        return "Each scan's own single-fibre response was estimated. "
    axial, radial = (calibration["Response"][key] for key in ("Axial", "Radial"))
    return (
        f"The single-fibre response was set to axial and radial diffusivities of {axial:.3g} and {radial:.3g} mm²/s. "
    )


def _scheme(given: Mapping[str, Any]) -> str:
    shells = [(shell["Directions"], round(shell["BValue"], -1)) for shell in given.get("Shells", ())]
    if not shells:
        return ""
    if len(shells) > _MOST_SHELLS:
        weighted = f"{sum(count for count, _ in shells)} directions at b = {shells[0][1]:.0f} to {shells[-1][1]:.0f}"
    else:
        weighted = ", ".join(f"{count} directions at b = {b:.0f}" for count, b in shells)
    volumes = given.get("WeightedVolumes", 0)
    repeats = f" in {volumes} volumes" if volumes > sum(count for count, _ in shells) else ""
    return f" ({weighted} s/mm²{repeats}, and {given['UnweightedVolumes']} at b = 0)"


def _name(sidecar: Mapping[str, Any], method: Method) -> str:
    parameters = dict(sidecar["Model"]["Parameters"])
    trained = _training(parameters.pop("Weights", None), sidecar) if method.name == DEFAULT_METHOD else ""
    settings = [f"{in_words(name)} = {value}" for name, value in parameters.items() if value is not None]
    if None in parameters.values():
        settings.append("other settings automatic" if settings else "automatic settings")
    citations = " ".join(f"[@{key}]" for key in method.citations)
    return f"{method.summary}{trained} {citations} ({', '.join([f'method {method.name}', *settings])})"


def _training(weights: str | None, sidecar: Mapping[str, Any]) -> str:
    if weights is None:
        return " trained on two adult brains and on simulated phantoms"
    return f" with the study's own weights (SHA-256 {sidecar['Estimates']['WeightsDigest']})"


def in_words(key: str) -> str:
    """Turn a sidecar's CamelCase key into words; abbreviations keep their capitals."""
    words = _WORD_START.sub(" ", re.sub(r"(?<=[A-Z])(?=[A-Z][a-z])", " ", key)).split()
    return " ".join(word if word.isupper() and len(word) > 1 else word.lower() for word in words)


def _cited(paragraphs: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(key for paragraph in paragraphs for key in _CITATION.findall(paragraph)))


def number_citations(paragraphs: list[str]) -> tuple[list[str], list[str]]:
    """Return the paragraphs with numbers in place of keys, and the references in the order of those numbers."""
    keys = _cited(paragraphs)
    numbered = [_CITATION.sub(lambda match: f"[{keys.index(match[1]) + 1}]", paragraph) for paragraph in paragraphs]
    return numbered, [as_text(key) for key in keys]


def write_citation(output_dir: Path, subject: str, records: Iterable[Record]) -> None:
    """Bring ``logs/CITATION.md`` and ``.bib`` up to date with all the records of one subject.

    An index remembers which subjects each paragraph describes, so no other subject's files are read.
    """
    folder = output_dir / "logs"
    index = folder / ".citation.json"
    with exclusive(folder / ".citation.lock"):
        subjects = {paragraph: set(names) - {subject} for paragraph, names in _read_index(index).items()}
        for paragraph in describe(records):
            subjects.setdefault(paragraph, set()).add(subject)
        paragraphs = {paragraph: sorted(subjects[paragraph]) for paragraph in sorted(subjects) if subjects[paragraph]}
        if subjects:
            write_json({"version": _FORMAT_VERSION, "paragraphs": paragraphs}, index)
            write_text(_markdown(paragraphs), folder / "CITATION.md")
            write_text(as_bibtex(_cited(paragraphs)), folder / "CITATION.bib")


def _read_index(path: Path) -> dict[str, list[str]]:
    try:
        index = read_json(path)
        return index["paragraphs"] if index["version"] == _FORMAT_VERSION else {}
    except (SparseFODError, OSError, ValueError, KeyError, TypeError):
        return {}


def _markdown(paragraphs: Mapping[str, list[str]]) -> str:
    blocks = ["# Methods"]
    for paragraph, subjects in paragraphs.items():
        if len(paragraphs) > 1:
            more = f" and {len(subjects) - _MOST_SUBJECTS} more" if len(subjects) > _MOST_SUBJECTS else ""
            blocks.append(f"## For scans of {', '.join(f'`sub-{name}`' for name in subjects[:_MOST_SUBJECTS])}{more}")
        blocks.append(paragraph)
    blocks += ["# References", "\n".join(f"- `{key}`: {as_text(key)}" for key in _cited(paragraphs))]
    return "\n\n".join(blocks) + "\n"
