"""The flags of a run, each declared once.

A field of :class:`Options` is a flag of both commands and a keyword of ``init_participant_wf``. If its group changes
results, a new value also makes a rerun compute them again. Nothing heavy is imported until values are read.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import Field, dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bids_sparsefod.errors import UsageError, did_you_mean
from bids_sparsefod.io.derivatives.export_formats import ALIGNED, EXPORT_FORMATS, PREDICTED_FORMATS, TRACTS
from bids_sparsefod.methods.base import Family, absolute_path
from bids_sparsefod.methods.choice import choose_method
from bids_sparsefod.methods.signal.settings import DEFAULT_DIRECTIONS, parse_resample_to
from bids_sparsefod.methods.table import DEFAULT_METHOD, METHODS
from bids_sparsefod.workflows.plan.values import non_negative_float, positive_int

if TYPE_CHECKING:
    from bids_sparsefod.io.dwi.scan_files import GradientSettings
    from bids_sparsefod.model.fibres.response import Response

# The groups of --help.
SCANS, RECONSTRUCTION, GRADIENTS = "choosing scans", "reconstruction", "gradients"
OUTPUTS, RUNNING = "outputs", "running"
ON_IMAGES: tuple[Family, ...] = ("fibres", "signal")
NO_FIX = "none"  # for --bvec-fix


@dataclass(frozen=True)
class Flag:
    """One flag. A default of False makes it a switch, a tuple makes it take a list, and 0 counts its repeats.

    Attributes
    ----------
    parse : callable, optional
        From the text of one value to the value, while the command line is parsed. It imports nothing heavy.
    read : callable, optional
        From the whole parsed value to the one that :class:`Options` holds. It may open files.
    families : tuple of str
        The families of methods on which the flag has an effect; all if empty. Without one of them it is refused.
    """

    default: Any
    group: str
    help: str
    parse: Callable[[str], Any] | None = None
    read: Callable[[Any], Any] | None = None
    metavar: str | None = None
    choices: tuple[str, ...] = ()
    aliases: tuple[str, ...] = ()
    families: tuple[Family, ...] = ()

    def bears_on(self, family: str) -> bool:
        return not self.families or family in self.families


def _flag(default: Any, group: str, description: str, **details: Any) -> Any:
    return field(default=default, metadata={"flag": Flag(default, group, description, **details)})


def _in_order(values: Iterable[Any]) -> tuple[Any, ...]:
    return tuple(sorted(values))


def _existing_file(path: Path | str) -> Path:
    from bids_sparsefod.io.files.text import require_file

    return require_file(absolute_path(str(path)))


def _read_mask(value: Path | str) -> Path | str:
    return value if value in ("auto", "none") else _existing_file(value)


def _read_target(value: int | Path) -> int | Path:
    return value if isinstance(value, int) else _existing_file(value)


def _read_response(value: Any) -> "Response | None":
    from bids_sparsefod.io.dwi.responses import parse_response
    from bids_sparsefod.model.fibres.response import Response

    if isinstance(value, Response):
        return value
    return parse_response(",".join(map(str, value)) if isinstance(value, tuple | list) else str(value))


def _read_noise(value: float | str | Path) -> float | Path | None:
    from bids_sparsefod.io.dwi.noise_maps import parse_noise

    return parse_noise(value)


def _read_atlas(folder: Path) -> Path:
    """Read every bundle now, so that a corrupt one is refused before any scan is fitted."""
    from bids_sparsefod.io.tracts.atlas import read_atlas

    read_atlas(folder)
    return folder


@dataclass(frozen=True, kw_only=True)
class Options:
    """What a run is asked to do, checked by :func:`read_options`. The field ``some_name`` is the flag ``--some-name``.

    ``settings`` maps each chosen method to those of its own settings that were given. Loose files have no ``bids_dir``.
    """

    output_dir: Path
    bids_dir: Path | None
    settings: dict[str, dict[str, Any]]

    # fmt: off
    participant_label: tuple[str, ...] = _flag(
        (), SCANS, 'subjects to process, with or without "sub-" (default: all)',
        parse=str, metavar="LABEL", aliases=("--participant_label",))
    session_label: tuple[str, ...] = _flag(
        (), SCANS, 'sessions to process, with or without "ses-" (default: all)',
        parse=str, metavar="LABEL", aliases=("--session_label",))
    bids_filter_file: Path | None = _flag(
        None, SCANS, 'pybids filters as JSON, such as {"dwi": {"acquisition": "short"}}',
        parse=absolute_path, metavar="FILE")
    bids_database_dir: Path | None = _flag(
        None, SCANS, "where to keep the pybids index between runs", parse=absolute_path, metavar="DIR")
    skip_bids_validation: bool = _flag(
        False, SCANS, "take files whose names BIDS does not allow, and a folder with no dataset_description.json",
        aliases=("--skip_bids_validator",))
    join_runs: bool = _flag(
        False, SCANS, "fit the runs of each session as one scan, even if they share no MultipartID", families=ON_IMAGES)
    derivatives: tuple[Path, ...] = _flag(
        (), SCANS, "where else to look for brain masks, and for reference peaks to score against",
        parse=absolute_path, metavar="DIR", aliases=("-d",))

    method: tuple[str, ...] = _flag(
        (DEFAULT_METHOD,), RECONSTRUCTION, f"one or more of the methods listed below (default: {DEFAULT_METHOD})",
        metavar="METHOD", choices=tuple(METHODS))
    mask: str | Path = _flag(
        "auto", RECONSTRUCTION,
        "auto (default): the scan's own brain mask if there is one, else a computed one; none: every voxel",
        read=_read_mask, metavar="{auto,none,FILE}")
    response: "Response | None" = _flag(
        None, RECONSTRUCTION,
        "the fibre response: auto (default), two diffusivities in mm^2/s such as 1.7e-3,0.3e-3, "
        "or a file such as group_response.json",
        read=_read_response, metavar="{auto,AXIAL,RADIAL,FILE}", families=ON_IMAGES)
    noise: float | Path | None = _flag(
        None, RECONSTRUCTION,
        "the standard deviation of the noise before any preprocessing: auto (default), a number in the image's units, "
        "or a map such as dwidenoise -noise writes",
        read=_read_noise, metavar="{auto,SIGMA,FILE}", families=ON_IMAGES)
    keep_outliers: bool = _flag(
        False, RECONSTRUCTION,
        "only name damaged volumes and slices, zero-filled regions and changes of gain, and fit them as they are",
        families=ON_IMAGES)
    keep_motion: bool = _flag(
        False, RECONSTRUCTION, "only measure head motion and eddy currents and warn of them, and do not correct them",
        families=ON_IMAGES)
    keep_distortion: bool = _flag(
        False, RECONSTRUCTION, "do not correct susceptibility distortion, and only name the field maps",
        families=ON_IMAGES)
    response_only: bool = _flag(
        False, RECONSTRUCTION,
        "stop after the mask and the response, so that the group level can pool responses before any fit",
        families=ON_IMAGES)
    resample_to: int | Path | None = _flag(
        None, RECONSTRUCTION,
        f"directions on each shell for ridgelets, harmonics and --export dwi (default: {DEFAULT_DIRECTIONS})",
        parse=parse_resample_to, read=_read_target, metavar="{N,BVEC_FILE}", families=("signal",))

    shells: tuple[float, ...] = _flag(
        (), GRADIENTS, "use only the shells at these b-values, and b=0",
        parse=non_negative_float, read=_in_order, metavar="B")
    b0_threshold: float | None = _flag(
        None, GRADIENTS, "the largest b-value that stands for b=0 (default: 50, or 100 for QSIPrep's output)",
        parse=non_negative_float, metavar="B")
    bvec_convention: str = _flag(
        "auto", GRADIENTS, "the axes of the .bvec; auto (default) is the BIDS rule, but for QSIPrep's output",
        choices=("auto", "bids", "voxel", "world"))
    bvec_fix: str = _flag(
        "", GRADIENTS,
        "repair the .bvec as a warning suggests, such as flip-x or swap-xy,flip-z; "
        f"a scan keeps its fix in later runs, until {NO_FIX} is given",
        parse=str, metavar="STEPS")
    no_bval_scaling: bool = _flag(
        False, GRADIENTS, "do not rescale b by the squared length of vectors that are not of unit length")

    atlas: Path | None = _flag(
        None, OUTPUTS, "measure named tracts: a folder with one .tck, .trk or .trx file for each bundle",
        parse=absolute_path, read=_read_atlas, metavar="DIR", families=("fibres",))
    undersample: tuple[int, ...] = _flag(
        (), OUTPUTS, "also refit on N directions of each shell, and score against the full scan",
        parse=positive_int, read=_in_order, metavar="N", families=ON_IMAGES)
    export: tuple[str, ...] = _flag(
        (), OUTPUTS,
        "also write the fibres as MRtrix3 fixels, FSL-style dyads or DIPY's PAM5; the tensor with its other "
        "maps; the dwi that the fit predicts; the measured scan, aligned; or the tracts of --atlas",
        read=_in_order, choices=(*EXPORT_FORMATS, *PREDICTED_FORMATS, ALIGNED, TRACTS))
    no_report: bool = _flag(False, OUTPUTS, "do not make the HTML report")
    write_graph: bool = _flag(False, OUTPUTS, "write each scan's Nipype graph under logs/")

    nprocs: int | None = _flag(
        None, RUNNING, "CPUs to use in all (default: what the affinity mask, the cgroup and the Slurm job allow)",
        parse=positive_int, metavar="N", aliases=("--n-cpus", "--n_cpus"))
    omp_nthreads: int | None = _flag(
        None, RUNNING, "threads for one scan (default: the CPUs, divided among the scans that run at once)",
        parse=positive_int, metavar="N")
    mem_mb: int | None = _flag(
        None, RUNNING,
        "memory to plan for, which limits the scans that run at once (default: what the cgroup and Slurm allow)",
        parse=positive_int, metavar="N", aliases=("--mem_mb",))
    work_dir: Path | None = _flag(
        None, RUNNING, "keep intermediate files here, so that a stopped run resumes (default: a temporary folder)",
        parse=absolute_path, metavar="DIR", aliases=("-w",))
    use_plugin: Path | None = _flag(
        None, RUNNING,
        "a YAML file that names a Nipype plugin, such as MultiProc, SLURM or SLURMGraph, and its plugin_args",
        parse=absolute_path, metavar="FILE")
    force: bool = _flag(False, RUNNING, "compute finished scans again, without the work folder's cache")
    verbose: int = _flag(0, RUNNING, "log each step, and tracebacks; twice for Nipype's own log", aliases=("-v",))
    # fmt: on

    @property
    def mask_file(self) -> Path | None:
        return self.mask if isinstance(self.mask, Path) else None

    @property
    def target(self) -> int | Path:
        """The directions in which a scan is recovered."""
        return self.resample_to or DEFAULT_DIRECTIONS

    def exports(self, family: str) -> tuple[str, ...]:
        """Return the formats to export for a family. The other families have no tensor or scan, or write it anyway."""
        of_fibres = (*PREDICTED_FORMATS, TRACTS)
        lacking = {"fibres": (), "signal": of_fibres, "tensor": (*of_fibres, ALIGNED)}[family]
        return tuple(name for name in self.export if name not in lacking)

    @property
    def gradients(self) -> "GradientSettings":
        from bids_sparsefod.io.dwi.scan_files import GradientSettings

        return GradientSettings(
            bvec_convention=self.bvec_convention,
            bvec_fix="" if self.bvec_fix == NO_FIX else self.bvec_fix,
            b0_threshold=self.b0_threshold,
            scale_bvals=not self.no_bval_scaling,
            shells=self.shells,
        )

    def shaping(self, family: str) -> dict[str, Any]:
        """Return the flags that decide the result of any one method of a family."""
        return {
            name: getattr(self, name)
            for name, flag in FLAGS.items()
            if flag.group in (RECONSTRUCTION, GRADIENTS) and flag.bears_on(family) and name != "method"
        }


FLAGS: dict[str, Flag] = {each.name: each.metadata["flag"] for each in fields(Options) if each.metadata}


def as_flag(name: str) -> str:
    """Return a field's name as it is typed on the command line."""
    return "--" + name.replace("_", "-")


def method_settings(methods: Iterable[str] = METHODS) -> dict[str, dict[str, Field]]:
    """Return the settings that some methods have, each with its field in every method that has it."""
    settings: dict[str, dict[str, Field]] = defaultdict(dict)
    for method in methods:
        for each in fields(METHODS[method].settings):
            settings[each.name][method] = each
    return settings


def read_options(bids_dir: Path | None, output_dir: Path, given: Mapping[str, Any]) -> Options:
    """Check flags and methods' settings, by the names of their fields, and read the files that they name.

    A value is text, as on the command line, or what that text stands for. None is the default.
    """
    known = [*FLAGS, *method_settings()]
    for name in given:
        if name not in known:
            raise UsageError(f"There is no flag or setting {name!r}.{did_you_mean(name, known)}")
    given = {name: value for name, value in given.items() if value is not None}
    values = {name: _checked(name, given[name]) for name in FLAGS if name in given}
    settings = _chosen_settings(values.get("method", (DEFAULT_METHOD,)), given)
    options = Options(bids_dir=bids_dir, output_dir=output_dir, settings=settings, **values)
    _refuse_idle_flags(options)
    _ = options.gradients  # A wrong --bvec-fix is a fault of the run, and not of each scan.
    return options


def _checked(name: str, value: Any) -> Any:
    flag = FLAGS[name]
    if isinstance(flag.default, tuple):
        items = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
        value = tuple(dict.fromkeys(_parsed(name, item) for item in items)) or flag.default
    else:
        value = _parsed(name, value)
    return flag.read(value) if flag.read else value


def _parsed(name: str, value: Any) -> Any:
    flag = FLAGS[name]
    if flag.default is False and value not in (True, False):
        raise UsageError(f"{name} is {value!r}. Give True or False.")
    if flag.choices and value not in flag.choices:
        raise UsageError(f"{name} is {value!r}. Choose from {', '.join(flag.choices)}.")
    try:
        return flag.parse(str(value)) if flag.parse else value
    except UsageError as error:
        raise UsageError(f"{name}: {error}") from None


def _chosen_settings(methods: Iterable[str], given: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Return the checked settings that were given, for each chosen method. One that none of them has is refused."""
    chosen: dict[str, dict[str, Any]] = {method: {} for method in methods}
    for name, owners in method_settings().items():
        if name not in given:
            continue
        if not chosen.keys() & owners.keys():
            raise UsageError(
                f"{as_flag(name)} is a setting of {', '.join(owners)}, so it would have no effect on "
                f"{', '.join(chosen)}. Remove it or change --method."
            )
        for method in chosen.keys() & owners.keys():
            try:
                chosen[method][name] = owners[method].metadata["parse"](str(given[name]))
            except ValueError as error:
                raise UsageError(f"{name} is {given[name]!r}: {error}") from None
    for method, settings in chosen.items():
        choose_method(method, settings)
    return chosen


def _refuse_idle_flags(options: Options) -> None:
    """Refuse a flag that would do nothing, because the user would believe that it had."""
    families = {METHODS[method].family for method in options.method}
    methods = ", ".join(options.method)
    for name, writes_anyway in (("tensor", "tensor"), ("dwi", "signal")):
        if name in options.export and not families & {"fibres", writes_anyway}:
            raise UsageError(f"--export {name} needs a fibre method, and has no effect on {methods}. Change --method.")
    if ALIGNED in options.export and not families & set(ON_IMAGES):
        raise UsageError(f"--export aligned has no effect on {methods}, as k-space is not aligned. Change --method.")
    if TRACTS in options.export and not options.atlas:
        raise UsageError("--export tracts writes an atlas's bundles, and no atlas was given. Add --atlas DIR.")
    for name, flag in FLAGS.items():
        exported = name == "resample_to" and "dwi" in options.export
        if getattr(options, name) != flag.default and not (exported or any(map(flag.bears_on, families))):
            raise UsageError(f"{as_flag(name)} has no effect on {methods}. Remove it or change --method.")
    if options.response_only and (options.undersample or options.export or options.atlas):
        raise UsageError(
            "--response-only stops before the fit that --undersample, --export and --atlas need. Remove one."
        )
