"""One method fitted again on fewer directions, and scored against the full scan."""

from collections.abc import Mapping, Sequence
from typing import Any

from nipype.interfaces.utility import Merge
from nipype.pipeline.engine import Node, Workflow

from bids_sparsefod.errors import UsageError
from bids_sparsefod.interfaces.evaluation import WriteScoreTable
from bids_sparsefod.interfaces.undersampling import ScoreRefit
from bids_sparsefod.methods.choice import choose_method
from bids_sparsefod.methods.reconstruction import check_fits_images
from bids_sparsefod.workflows.base import DEFAULT_BUDGET, Budget, identity_node, same, step_node


def init_undersampling_wf(
    *,
    method: str,
    settings: Mapping[str, Any] | None = None,
    counts: Sequence[int],
    prefix: str,
    budget: Budget = DEFAULT_BUDGET,
    name: str = "undersampling_wf",
) -> Workflow:
    """Refit on each of ``counts`` directions a shell, and write the scores under a name that starts with ``prefix``.

    Inputs
    ------
    scan_file, calibration_file, maps_file
        The full scan, its calibration, and the same fibre or signal method's maps of it.
    source
        Optional: the scan's file, which messages name.

    Outputs
    -------
    out_files
        ``*_desc-undersampling_metrics.tsv``, with a row for each count, and its JSON file.

    Examples
    --------
    After the example of ``MapFibres``:

    >>> from glob import glob
    >>> from os.path import abspath
    >>> from bids_sparsefod.workflows import init_undersampling_wf
    >>> workflow = init_undersampling_wf(method="nnls", counts=[8, 12], prefix=abspath("sub-01"))
    >>> workflow.base_dir = "work"
    >>> workflow.inputs.inputnode.scan_file = abspath("scan.arrays")
    >>> workflow.inputs.inputnode.calibration_file = abspath("calibration.arrays")
    >>> workflow.inputs.inputnode.maps_file = abspath("maps.arrays")
    >>> graph = workflow.run()
    >>> glob("*.tsv")
    ['sub-01_model-nnls_desc-undersampling_metrics.tsv']
    """
    check_fits_images(choose_method(method, settings)[0])
    if len(counts) == 0:
        raise UsageError("There is no number of directions to refit on. Give one or more counts.")
    inputs = ["source", "scan_file", "calibration_file", "maps_file"]
    inputnode, outputnode = identity_node("inputnode", inputs), identity_node("outputnode", ["out_files"])
    rows = Node(Merge(len(set(counts))), name="rows", run_without_submitting=True)
    ds_table = step_node(WriteScoreTable(prefix=str(prefix), method=method, description="undersampling"), "ds_table")

    workflow = Workflow(name=name)
    for row, count in enumerate(sorted(set(counts)), start=1):
        scorer = ScoreRefit(method=method, settings=dict(settings or {}), count=count)
        memory = max(budget.fit_gb, budget.mem_gb(signals=3, floats_per_voxel=200))
        refit = step_node(scorer, f"refit_{count}", threads=budget.threads, mem_gb=memory)
        workflow.connect([(inputnode, refit, same(*inputs)), (refit, rows, [("row_file", f"in{row}")])])
    workflow.connect([(rows, ds_table, [("out", "row_files")]), (ds_table, outputnode, same("out_files"))])
    return workflow
