"""One method's peaks scored against reference peaks."""

from nipype.interfaces.utility import Merge
from nipype.pipeline.engine import Node, Workflow

from bids_sparsefod.interfaces.evaluation import ScorePeaks, WriteScoreMaps, WriteScoreTable
from bids_sparsefod.workflows.base import DEFAULT_BUDGET, Budget, identity_node, same, step_node


def init_evaluation_wf(
    *, method: str, prefix: str, budget: Budget = DEFAULT_BUDGET, name: str = "evaluation_wf"
) -> Workflow:
    """Score peaks by every metric, and write the summary and the maps under names that start with ``prefix``.

    Inputs
    ------
    maps_file
        From the builder of a fibre or signal method.
    reference_file
        A peaks image in world axes, on the scan's grid.
    source, sidecar_file
        Optional: the scan's file, which messages name, and the keys that the method's sidecars share.

    Outputs
    -------
    out_files
        ``*_desc-evaluation_metrics.tsv`` and ``*_param-scores_dwimap.nii.gz``, each with its JSON file.

    Examples
    --------
    After the example of ``MapFibres``:

    >>> from glob import glob
    >>> from os.path import abspath
    >>> from bids_sparsefod.workflows import init_evaluation_wf
    >>> workflow = init_evaluation_wf(method="nnls", prefix=abspath("sub-01"))
    >>> workflow.base_dir = "work"
    >>> truth = "study/derivatives/truth/sub-01/dwi/sub-01_model-truth_param-peaks_dwimap.nii.gz"
    >>> workflow.inputs.inputnode.maps_file = abspath("maps.arrays")
    >>> workflow.inputs.inputnode.reference_file = abspath(truth)
    >>> graph = workflow.run()
    >>> glob("*.tsv")
    ['sub-01_model-nnls_desc-evaluation_metrics.tsv']
    """
    inputnode = identity_node("inputnode", ["source", "maps_file", "reference_file", "sidecar_file"])
    outputnode = identity_node("outputnode", ["out_files"])
    memory = budget.mem_gb(floats_per_voxel=300)
    score = step_node(ScorePeaks(), "score", threads=budget.threads, mem_gb=memory)
    ds_table = step_node(WriteScoreTable(prefix=str(prefix), method=method, description="evaluation"), "ds_table")
    ds_maps = step_node(WriteScoreMaps(prefix=str(prefix), method=method), "ds_maps", mem_gb=memory)
    written = Node(Merge(2), name="written", run_without_submitting=True)

    workflow = Workflow(name=name)
    workflow.connect([
        (inputnode, score, same("source", "maps_file", "reference_file")),
        (score, ds_table, [("row_file", "row_files")]),
        (inputnode, ds_maps, same("reference_file", "sidecar_file")),
        (score, ds_maps, same("scores_file")),
        (ds_table, written, [("out_files", "in1")]),
        (ds_maps, written, [("out_files", "in2")]),
        (written, outputnode, [("out", "out_files")]),
    ])  # fmt: skip
    return workflow
