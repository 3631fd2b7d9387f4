"""One method's fibres, for other tools."""

from collections.abc import Sequence

from nipype.pipeline.engine import Workflow

from bids_sparsefod.interfaces.exports import ExportFibres
from bids_sparsefod.workflows.base import DEFAULT_BUDGET, Budget, identity_node, same, step_node


def init_exports_wf(
    *, method: str, formats: Sequence[str], prefix: str, budget: Budget = DEFAULT_BUDGET, name: str = "exports_wf"
) -> Workflow:
    """Write each of ``formats`` ("fixels", "dyads", "pam5") to a path that starts with ``<prefix>_model-<method>``.

    Inputs
    ------
    maps_file
        The method's images.
    source
        Optional: the scan's file, which messages name.

    Outputs
    -------
    out_files

    Examples
    --------
    After the example of ``MapFibres``:

    >>> from glob import glob
    >>> from os.path import abspath
    >>> from bids_sparsefod.workflows import init_exports_wf
    >>> workflow = init_exports_wf(method="nnls", formats=["fixels"], prefix=abspath("sub-01"))
    >>> workflow.base_dir = "work"
    >>> workflow.inputs.inputnode.maps_file = abspath("maps.arrays")
    >>> graph = workflow.run()
    >>> glob("*_fixels/index.nii")
    ['sub-01_model-nnls_fixels/index.nii']
    """
    inputnode = identity_node("inputnode", ["source", "maps_file"])
    outputnode = identity_node("outputnode", ["out_files"])
    exporter = ExportFibres(formats=list(formats), stem=f"{prefix}_model-{method}")
    export = step_node(exporter, "export", threads=budget.threads, mem_gb=budget.mem_gb(floats_per_voxel=400))

    workflow = Workflow(name=name)
    workflow.connect([(inputnode, export, same("source", "maps_file")), (export, outputnode, same("out_files"))])
    return workflow
