"""The flags that ``bids-sparsefod`` and ``sparsefod fit`` share. Nothing heavy is imported until they are read."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from bids_sparsefod.cli.arguments import absolute_path, explained, non_negative_float, positive_int
from bids_sparsefod.cli.method_flags import chosen_settings
from bids_sparsefod.errors import UsageError
from bids_sparsefod.io.derivatives.export_formats import EXPORT_FORMATS
from bids_sparsefod.methods.signal.settings import DEFAULT_DIRECTIONS, parse_resample_to
from bids_sparsefod.methods.table import DEFAULT_METHOD, METHODS

if TYPE_CHECKING:
    from bids_sparsefod.workflows.job import Options

# fmt: off


def add_scan_flags(parser: argparse.ArgumentParser, methods: list[str]) -> None:
    """Add every flag that does not concern BIDS, but for the methods' own settings."""
    _add_reconstruction_flags(parser.add_argument_group("reconstruction"), methods)
    _add_gradient_flags(parser.add_argument_group("gradients"))
    _add_output_flags(parser.add_argument_group("outputs"))
    _add_running_flags(parser.add_argument_group("running"))


def _add_reconstruction_flags(group: argparse._ArgumentGroup, methods: list[str]) -> None:
    add = group.add_argument
    add("--method", nargs="+", action="extend", choices=methods, metavar="METHOD",
        help=f"one or more of the methods listed below (default: {DEFAULT_METHOD})")
    add("--mask", default="auto", metavar="{auto,none,FILE}",
        help="auto (default): the scan's own brain mask if there is one, else a computed one; none: every voxel")
    add("--response", default="auto", metavar="{auto,AXIAL,RADIAL,FILE}",
        help="the fibre response: auto (default), two diffusivities in mm^2/s such as 1.7e-3,0.3e-3, "
             "or a file such as group_response.json")
    add("--response-only", action="store_true",
        help="stop after the mask and the response, so that the group level can pool responses before any fit")
    add("--resample-to", type=explained(parse_resample_to), metavar="{N,BVEC_FILE}",
        help=f"directions in which ridgelet and harmonic methods recover each shell (default: {DEFAULT_DIRECTIONS})")


def _add_gradient_flags(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add("--shells", nargs="+", action="extend", type=non_negative_float, default=[], metavar="B",
        help="use only the shells at these b-values, and b=0")
    add("--b0-threshold", type=non_negative_float, metavar="B",
        help="the largest b-value that stands for b=0 (default: 50, or 100 for QSIPrep's output)")
    add("--bvec-convention", choices=("auto", "bids", "voxel", "world"), default="auto",
        help="the axes of the .bvec; auto (default) is the BIDS rule, but for QSIPrep's output")
    add("--bvec-fix", default="", metavar="STEPS",
        help="repair the .bvec as a warning suggests, such as flip-x or swap-xy,flip-z")
    add("--no-bval-scaling", action="store_true",
        help="do not rescale b by the squared length of vectors that are not of unit length")


def _add_output_flags(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add("--undersample", nargs="+", action="extend", type=positive_int, default=[], metavar="N",
        help="also refit on N directions of each shell, and score against the full scan")
    add("--export", nargs="+", action="extend", choices=EXPORT_FORMATS, default=[],
        help="also write the fibres as MRtrix3 fixels, FSL-style dyads or DIPY's PAM5")
    add("--no-report", action="store_true", help="do not make the HTML report")
    add("--write-graph", action="store_true", help="write each scan's Nipype graph under logs/")


def _add_running_flags(group: argparse._ArgumentGroup) -> None:
    add = group.add_argument
    add("--nprocs", "--n-cpus", "--n_cpus", type=positive_int, metavar="N",
        help="CPUs to use in all (default: what the affinity mask, the cgroup and the Slurm job allow)")
    add("--omp-nthreads", type=positive_int, metavar="N",
        help="threads for one scan (default: the CPUs, divided among the scans that run at once)")
    add("--mem-mb", "--mem_mb", type=positive_int, metavar="N",
        help="memory to plan for, which limits the scans that run at once (default: what the cgroup and Slurm allow)")
    add("-w", "--work-dir", type=absolute_path, metavar="DIR",
        help="keep intermediate files here, so that a stopped run resumes (default: a temporary folder)")
    add("--use-plugin", type=absolute_path, metavar="FILE",
        help="a YAML file that names a Nipype plugin, such as MultiProc, SLURM or SLURMGraph, and its plugin_args")
    add("--force", action="store_true", help="compute finished scans again, without the work folder's cache")
    add("-v", "--verbose", action="count", default=0,
        help="log each step, and tracebacks; twice for Nipype's own log")


# fmt: on


def read_options(arguments: argparse.Namespace, bids_dir: Path | None) -> "Options":
    """Check the flags against each other, read the files that they name, and return them as one value."""
    arguments.method = list(dict.fromkeys(arguments.method or [DEFAULT_METHOD]))
    methods = chosen_settings(arguments)
    _refuse_idle_flags(arguments)

    from bids_sparsefod.io.derivatives.records import RESPONSE_ONLY
    from bids_sparsefod.io.dwi.responses import parse_response
    from bids_sparsefod.io.dwi.scan_files import GradientSettings
    from bids_sparsefod.io.files.text import require_file
    from bids_sparsefod.workflows.job import Options

    resample_to = arguments.resample_to or DEFAULT_DIRECTIONS
    return Options(
        output_dir=arguments.output_dir,
        bids_dir=bids_dir,
        methods={RESPONSE_ONLY: {}} if arguments.response_only else methods,
        mask=arguments.mask if arguments.mask in ("auto", "none") else str(require_file(absolute_path(arguments.mask))),
        response=parse_response(arguments.response),
        gradients=GradientSettings(
            bvec_convention=arguments.bvec_convention,
            bvec_fix=arguments.bvec_fix,
            b0_threshold=arguments.b0_threshold,
            scale_bvals=not arguments.no_bval_scaling,
            shells=tuple(sorted(set(arguments.shells))),
        ),
        resample_to=resample_to if isinstance(resample_to, int) else require_file(absolute_path(str(resample_to))),
        undersample=tuple(sorted(set(arguments.undersample))),
        exports=tuple(sorted(set(arguments.export))),
        report=not arguments.no_report,
    )


def _refuse_idle_flags(arguments: argparse.Namespace) -> None:
    """Refuse a flag that would do nothing, because the user would believe that it had."""
    families = {METHODS[method].family for method in arguments.method}
    on_images = families != {"tensor"}
    applies = {
        "--resample-to": (arguments.resample_to, "signal" in families),
        "--undersample": (arguments.undersample, on_images),
        "--response": (arguments.response != "auto", on_images),
        "--response-only": (arguments.response_only, on_images),
    }
    for flag, (given, has_effect) in applies.items():
        if given and not has_effect:
            raise UsageError(f"{flag} has no effect on {', '.join(arguments.method)}. Remove it or change --method.")
    if arguments.response_only and (arguments.undersample or arguments.export):
        raise UsageError("--response-only stops before the fit that --undersample and --export need. Remove one.")
