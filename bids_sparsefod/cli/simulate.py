"""Write a seeded phantom as a BIDS dataset, with its truth in derivatives/truth.

Run it again with another --subject to add a phantom to the dataset. With --kspace, turn the scans of an existing
BIDS dataset into undersampled ISMRMRD files instead.
"""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from bids_sparsefod.cli.arguments import non_negative_float, positive_float, positive_int
from bids_sparsefod.cli.kspace import add_kspace_arguments, simulate_kspace_dataset
from bids_sparsefod.errors import UsageError

if TYPE_CHECKING:
    import numpy as np

    from bids_sparsefod.model.scan.acquisition import Acquisition

_PHANTOM_SNR = 20.0
_TISSUE_FLAGS = ("geometry", "head", "crossing_angle", "dispersion", "variation")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("output_dir", type=Path, metavar="OUTPUT_DIR")
    parser.add_argument("--seed", type=_seed, default=0, help="decides geometry, directions and noise (default: 0)")
    parser.add_argument(
        "--snr",
        type=_snr,
        help=f"of white matter at b=0; inf for no noise (default: {_PHANTOM_SNR:g}; with --kspace, inf)",
    )
    _add_tissue_arguments(parser.add_argument_group("phantom"))
    _add_scheme_arguments(parser.add_argument_group("gradient scheme"))
    kspace = parser.add_argument_group("k-space from images")
    kspace.add_argument("--kspace", type=Path, metavar="BIDS_DIR", help="the dataset whose scans to turn into k-space")
    kspace.add_argument("--participant-label", nargs="+", default=[], metavar="LABEL", help="only these subjects")
    add_kspace_arguments(parser)


def _add_tissue_arguments(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add("--subject", default="01", metavar="LABEL", help="default: %(default)s")
    add(
        "--geometry", default="mixed", help="mixed (the default: all at once), crossing, curved, kissing, fanning, thin"
    )
    add("--shape", type=positive_int, nargs=3, default=[40, 40, 12], metavar=("X", "Y", "Z"), help="default: 40 40 12")
    add("--voxel-size", type=positive_float, nargs="+", default=[2.0], metavar="MM", help="one or three (default: 2)")
    add(
        "--head",
        type=_head,
        default=0.9,
        metavar="SHARE",
        help="the share of each side that an ellipsoid of tissue spans, in air; none fills the grid (default: 0.9)",
    )
    add("--crossing-angle", type=positive_float, metavar="DEGREES", help="default: from 45 to 90, by the seed")
    add("--response", default="1.7e-3,0.3e-3", metavar="AXIAL,RADIAL", help="in mm^2/s (default: %(default)s)")
    add("--dispersion", type=non_negative_float, default=10.0, metavar="DEGREES", help="of fibres (default: 10)")
    add(
        "--variation",
        type=non_negative_float,
        default=0.1,
        metavar="SHARE",
        help="how much the bundles' kernels differ, up to 0.3 (default: 0.1)",
    )


def _add_scheme_arguments(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add("--directions", type=positive_int, nargs="+", metavar="N", help="for all shells, or for each (default: 15)")
    add("--bvals", type=positive_float, nargs="+", metavar="B", help="of the shells, in s/mm^2 (default: 2000)")
    add("--n-b0", type=positive_int, metavar="N", help="unweighted volumes (default: 1)")
    add("--scheme", type=Path, nargs=2, metavar=("BVAL", "BVEC"), help="use a real scan's scheme instead")


def _seed(text: str) -> int:
    return 0 if text == "0" else positive_int(text)


def _snr(text: str) -> float:
    return float(text) if text == "inf" else positive_float(text)


def _head(text: str) -> float | None:
    return None if text == "none" else positive_float(text)


def run(arguments: argparse.Namespace) -> None:
    defaults = argparse.ArgumentParser()
    if arguments.kspace:
        _add_tissue_arguments(defaults.add_argument_group())
        _add_scheme_arguments(defaults.add_argument_group())
        _refuse_changes(arguments, vars(defaults.parse_args([])), "is for phantoms, and does not go with --kspace")
        _simulate_kspace(arguments)
    else:
        add_kspace_arguments(defaults)
        _refuse_changes(arguments, vars(defaults.parse_args([])) | {"participant_label": []}, "needs --kspace BIDS_DIR")
        _simulate_phantom(arguments)


def _refuse_changes(arguments: argparse.Namespace, defaults: dict[str, object], reason: str) -> None:
    """Refuse the flags of the other mode, which would otherwise be ignored without a word."""
    for name, default in defaults.items():
        if getattr(arguments, name) != default:
            raise UsageError(f"--{name.replace('_', '-')} {reason}. See `sparsefod simulate --help`.")


def _simulate_kspace(arguments: argparse.Namespace) -> None:
    written = simulate_kspace_dataset(
        arguments.kspace,
        arguments.output_dir,
        layout=arguments.layout,
        acceleration=arguments.acceleration,
        coils=arguments.coils,
        centre_lines=arguments.centre_lines,
        snr=None if arguments.snr == float("inf") else arguments.snr,
        seed=arguments.seed,
        participants=[label.removeprefix("sub-") for label in arguments.participant_label],
    )
    print(*(f"Wrote {path}" for path in written), sep="\n")


def _simulate_phantom(arguments: argparse.Namespace) -> None:
    import numpy as np

    from bids_sparsefod.evaluation.phantom import make_phantom
    from bids_sparsefod.io.bids.phantoms import write_phantom_dataset
    from bids_sparsefod.io.dwi.responses import parse_response

    if len(arguments.voxel_size) not in (1, 3):
        raise UsageError(f"--voxel-size has {len(arguments.voxel_size)} values. Give one, or one for each axis.")
    if (response := parse_response(arguments.response)) is None:
        raise UsageError("A phantom has no data to estimate a response from. Give --response AXIAL,RADIAL.")
    affine = np.diag([*np.broadcast_to(arguments.voxel_size, 3), 1.0])
    acquisition = _scheme(arguments, affine)
    tissue = {name: getattr(arguments, name) for name in _TISSUE_FLAGS}
    phantom = make_phantom(
        shape=arguments.shape,
        seed=arguments.seed,
        affine=affine,
        axial=response.axial,
        radial=response.radial,
        **tissue,
    )
    files = write_phantom_dataset(
        arguments.output_dir,
        phantom,
        acquisition,
        snr=arguments.snr or _PHANTOM_SNR,
        seed=arguments.seed,
        subject=arguments.subject.removeprefix("sub-"),
        settings={name.title().replace("_", ""): value for name, value in tissue.items()},
    )
    print(f"Scan:  {files.dwi}\nTruth: {files.peaks}\nMask:  {files.mask}")


def _scheme(arguments: argparse.Namespace, affine: "np.ndarray") -> "Acquisition":
    from bids_sparsefod.evaluation.schemes import even_scheme
    from bids_sparsefod.io.dwi.gradients import read_gradients

    given = {name: value for name in ("directions", "bvals", "n_b0") if (value := getattr(arguments, name))}
    if arguments.scheme is None:
        return even_scheme(seed=arguments.seed, **given)
    if given:
        raise UsageError("--scheme replaces --directions, --bvals and --n-b0. Give one or the others.")
    bval, bvec = arguments.scheme
    return read_gradients(bval, bvec, affine).acquisition
