"""The figures of one method on one scan."""

from pathlib import Path

from nipype.pipeline.engine import Workflow

from bids_sparsefod.interfaces.report import DrawFigures
from bids_sparsefod.reports.figures.pieces import piece_path
from bids_sparsefod.workflows.base import DEFAULT_BUDGET, Budget, identity_node, same, step_node

_INPUTS = (
    "source",
    "sidecar_file",
    "maps_file",
    "scan_file",
    "calibration_file",
    "b0_file",
    "outliers_file",
    "aligned_file",
    "recovered_file",
    "sampling_file",
    "evaluation_files",
    "undersampling_files",
)


def init_report_wf(
    *, method: str, output_dir: Path | str, prefix: str, budget: Budget = DEFAULT_BUDGET, name: str = "report_wf"
) -> Workflow:
    """Draw the figures and keep them under ``sub-X/figures/``, where ``SubjectReport`` finds them.

    Inputs
    ------
    sidecar_file, maps_file
        The keys that the method's sidecars share, and its images.
    scan_file, calibration_file, b0_file, outliers_file, aligned_file, recovered_file, sampling_file,
    evaluation_files, undersampling_files
        Optional: each adds figures. See :class:`~bids_sparsefod.interfaces.report.DrawFigures`.
    source
        Optional: the scan's file, which messages name.

    Outputs
    -------
    out_files
    """
    inputnode = identity_node("inputnode", _INPUTS)
    outputnode = identity_node("outputnode", ["out_files"])
    out_file = piece_path(Path(output_dir).absolute(), Path(prefix).name, method)
    figures = step_node(
        DrawFigures(out_file=str(out_file)),
        "figures",
        threads=budget.threads,
        mem_gb=budget.mem_gb(signals=1, floats_per_voxel=60),
    )

    workflow = Workflow(name=name)
    workflow.connect([(inputnode, figures, same(*_INPUTS)), (figures, outputnode, same("out_files"))])
    return workflow
