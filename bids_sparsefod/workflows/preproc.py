"""From a raw scan's files to a corrected scan's, so that other people's nodes can follow."""

from collections.abc import Mapping
from typing import Any

from nipype.pipeline.engine import Workflow

from bids_sparsefod.interfaces.geometry import WritePreprocessed
from bids_sparsefod.workflows.base import DEFAULT_BUDGET, Budget, identity_node, same, step_node
from bids_sparsefod.workflows.preparation import FILE_INPUTS, add_alignment


def init_preproc_wf(
    *,
    mask: str = "auto",
    gradients: Mapping[str, Any] | None = None,
    keep_motion: bool = False,
    keep_distortion: bool = False,
    budget: Budget = DEFAULT_BUDGET,
    name: str = "preproc_wf",
) -> Workflow:
    """Undo a scan's motion, eddy currents and susceptibility distortion in one resampling, and write ordinary files.

    The arguments are those of :func:`~bids_sparsefod.workflows.preparation.init_preparation_wf`. Damage is left for
    the fit to repair.

    Inputs
    ------
    dwi_file, bval_file, bvec_file
        The scan.
    mask_file
        Optional. It fits the first b=0 as that was acquired.
    fieldmap_files
        Optional: one field map's images, as ``--fieldmap`` takes them.

    Outputs
    -------
    dwi_file, bval_file, bvec_file, mask_file
        The corrected scan on the same grid, with a .bvec by the BIDS rule.
    confounds_file
        The table of motion.
    fieldmap_file
        The field in Hz, if one was undone and the scan's polarity and readout time are known.

    Examples
    --------
    After ``sparsefod simulate study --shape 16 16 4``:

    >>> from glob import glob
    >>> from os.path import abspath
    >>> from bids_sparsefod.workflows import init_preproc_wf
    >>> workflow = init_preproc_wf()
    >>> workflow.base_dir = "work"
    >>> stem = abspath("study/sub-01/dwi/sub-01_dwi")
    >>> workflow.inputs.inputnode.dwi_file = f"{stem}.nii.gz"
    >>> workflow.inputs.inputnode.bval_file = f"{stem}.bval"
    >>> workflow.inputs.inputnode.bvec_file = f"{stem}.bvec"
    >>> graph = workflow.run()
    >>> glob("work/preproc_wf/*/*_dwi.nii.gz")
    ['work/preproc_wf/images/sub-01_desc-preproc_dwi.nii.gz']
    """
    written = ("dwi_file", "bval_file", "bvec_file", "mask_file", "confounds_file")
    inputnode = identity_node("inputnode", FILE_INPUTS)
    outputnode = identity_node("outputnode", [*written, "fieldmap_file"])
    writer = step_node(
        WritePreprocessed(), "images", threads=budget.threads, mem_gb=budget.mem_gb(floats_per_voxel=150)
    )

    workflow = Workflow(name=name)
    check, field, align, find_mask = add_alignment(
        workflow, inputnode, mask, gradients, keep_motion, keep_distortion, budget
    )
    workflow.connect([
        (check, writer, same("source")),
        (align, writer, [("checked_file", "aligned_file")]),
        (find_mask, writer, same("mask_file")),
        (writer, outputnode, same(*written)),
        (field, outputnode, same("fieldmap_file")),
    ])  # fmt: skip
    return workflow
