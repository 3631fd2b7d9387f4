"""From a scan's files to its masked signals, noise level and response."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from nipype.pipeline.engine import Node, Workflow

from bids_sparsefod.interfaces.geometry import AlignScan, EstimateField
from bids_sparsefod.interfaces.preparation import Calibrate, CheckScan, FindMask, LoadScan
from bids_sparsefod.io.dwi.noise_maps import parse_noise
from bids_sparsefod.io.dwi.responses import parse_response
from bids_sparsefod.model.fibres.response import Response
from bids_sparsefod.workflows.base import DEFAULT_BUDGET, Budget, identity_node, same, step_node

FILE_INPUTS = ("dwi_file", "bval_file", "bvec_file", "mask_file", "fieldmap_files")


def init_preparation_wf(
    *,
    mask: str = "auto",
    response: Response | str | None = None,
    noise: float | str | Path | None = None,
    gradients: Mapping[str, Any] | None = None,
    keep_outliers: bool = False,
    keep_motion: bool = False,
    keep_distortion: bool = False,
    budget: Budget = DEFAULT_BUDGET,
    name: str = "preparation_wf",
) -> Workflow:
    """Check a scan, undo its distortion and motion, mask it, load it and calibrate it.

    Parameters
    ----------
    mask : {"auto", "none"}
        What to do without a ``mask_file``.
    response
        A response, or text as ``--response`` takes it. By default it is estimated.
    noise
        A level or the path of a map, as ``--noise`` takes them. By default it is estimated.
    gradients
        Any of ``bvec_convention``, ``bvec_fix``, ``b0_threshold``, ``scale_bvals`` and ``shells``.
    keep_outliers
        Only name damaged volumes and slices, and repair nothing.
    keep_motion
        Only measure head motion and eddy currents, and correct nothing.
    keep_distortion
        Only name the field maps, and leave susceptibility distortion.

    Inputs
    ------
    dwi_file, bval_file, bvec_file
        The scan. The app gives ``scan_files`` and ``input_digest`` in their place.
    mask_file
        Optional. It fits the first b=0 as that was acquired.
    fieldmap_files
        Optional: one field map's images, as ``--fieldmap`` takes them.

    Outputs
    -------
    source, scan_file, calibration_file, bvec_convention
        What the methods' builders take.
    notes_file, b0_file, outliers_file, aligned_file
        For the sidecars, the table of motion and the report.

    Examples
    --------
    After ``sparsefod simulate study --shape 16 16 4``:

    >>> from glob import glob
    >>> from os.path import abspath
    >>> from bids_sparsefod.workflows import init_preparation_wf
    >>> workflow = init_preparation_wf(response="1.7e-3,0.3e-3")
    >>> workflow.base_dir = "work"
    >>> stem = abspath("study/sub-01/dwi/sub-01_dwi")
    >>> workflow.inputs.inputnode.dwi_file = f"{stem}.nii.gz"
    >>> workflow.inputs.inputnode.bval_file = f"{stem}.bval"
    >>> workflow.inputs.inputnode.bvec_file = f"{stem}.bvec"
    >>> graph = workflow.run()
    >>> glob("work/*/*/calibration.arrays")
    ['work/preparation_wf/calibrate/calibration.arrays']
    """
    inputs = (*FILE_INPUTS, "scan_files", "input_digest")
    loaded = ("scan_file", "notes_file", "b0_file", "outliers_file")
    inputnode = identity_node("inputnode", inputs)
    outputnode = identity_node("outputnode", ["source", "bvec_convention", "calibration_file", "aligned_file", *loaded])
    workflow = Workflow(name=name)
    check, _, align, find_mask = add_alignment(
        workflow, inputnode, mask, gradients, keep_motion, keep_distortion, budget
    )
    load = step_node(
        LoadScan(keep_outliers=keep_outliers),
        "load",
        threads=budget.threads,
        mem_gb=budget.mem_gb(signals=2, floats_per_voxel=100),
    )
    calibrate = step_node(Calibrate(), "calibrate", threads=budget.threads, mem_gb=budget.fit_gb)
    if given := parse_response(response) if isinstance(response, str) else response:
        calibrate.inputs.response = given
    if noise is not None and (level := parse_noise(noise)):
        calibrate.set_input("noise_file" if isinstance(level, Path) else "sigma", level)

    workflow.connect([
        (check, load, same("source")),
        (align, load, same("checked_file")),
        (align, outputnode, [("checked_file", "aligned_file")]),
        (find_mask, load, same("mask_file")),
        (check, calibrate, same("source")),
        (load, calibrate, same("scan_file")),
        (check, outputnode, same("source", "bvec_convention")),
        (load, outputnode, same(*loaded)),
        (calibrate, outputnode, same("calibration_file")),
    ])  # fmt: skip
    return workflow


def add_alignment(
    workflow: Workflow,
    inputnode: Node,
    mask: str,
    gradients: Mapping[str, Any] | None,
    keep_motion: bool,
    keep_distortion: bool,
    budget: Budget,
) -> tuple[Node, Node, Node, Node]:
    """Add and return the nodes that check a scan, find its field, align it and mask it."""
    threads = budget.threads
    check = step_node(CheckScan(mask=mask, gradients=dict(gradients or {})), "check")
    field = step_node(
        EstimateField(keep_distortion=keep_distortion),
        "field",
        threads=threads,
        mem_gb=budget.mem_gb(floats_per_voxel=250),
    )
    align = step_node(
        AlignScan(keep_motion=keep_motion),
        "align",
        threads=threads,
        mem_gb=budget.mem_gb(signals=2, floats_per_voxel=100),
    )
    find_mask = step_node(FindMask(), "mask", threads=threads, mem_gb=budget.mem_gb(floats_per_voxel=100))
    workflow.connect([
        (inputnode, check, same(*inputnode.inputs.copyable_trait_names())),
        (check, field, same("source", "checked_file")),
        (check, align, same("source")),
        (field, align, same("checked_file")),
        (check, find_mask, same("source")),
        (align, find_mask, same("checked_file")),
    ])  # fmt: skip
    return check, field, align, find_mask
