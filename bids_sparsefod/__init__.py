"""Crossing fibres from short diffusion MRI scans, by sparse reconstruction.

The names in ``__all__`` are the public ones, and docs/reference/api.md describes them. Each is imported on first use,
so that importing the package, and with it ``--help``, stays instant.
"""

from typing import TYPE_CHECKING

from bids_sparsefod._lazy import lazy_getattr

if TYPE_CHECKING:
    from bids_sparsefod.errors import SparseFODError as SparseFODError
    from bids_sparsefod.evaluation.dipy_style import simulate as simulate
    from bids_sparsefod.evaluation.dipy_style import subsample as subsample
    from bids_sparsefod.evaluation.metrics import score_peaks as score_peaks
    from bids_sparsefod.evaluation.metrics import signal_nmse as signal_nmse
    from bids_sparsefod.io.dwi.gtab import read_gtab as read_gtab
    from bids_sparsefod.io.kspace.reader import read_kspace as read_kspace
    from bids_sparsefod.methods.dipy_model import SparseFODFit as SparseFODFit
    from bids_sparsefod.methods.dipy_model import SparseFODModel as SparseFODModel
    from bids_sparsefod.methods.kspace.api import fit_kspace as fit_kspace
    from bids_sparsefod.model.fibres.response import Response as Response
    from bids_sparsefod.model.kspace.samples import KSpace as KSpace
    from bids_sparsefod.solvers.sparse.structured import structured_sparsity as structured_sparsity

__version__ = "0.4.0"

_MODULES = {
    "KSpace": "model.kspace.samples",
    "Response": "model.fibres.response",
    "SparseFODError": "errors",
    "SparseFODFit": "methods.dipy_model",
    "SparseFODModel": "methods.dipy_model",
    "fit_kspace": "methods.kspace.api",
    "read_gtab": "io.dwi.gtab",
    "read_kspace": "io.kspace.reader",
    "score_peaks": "evaluation.metrics",
    "signal_nmse": "evaluation.metrics",
    "simulate": "evaluation.dipy_style",
    "structured_sparsity": "solvers.sparse.structured",
    "subsample": "evaluation.dipy_style",
}
__all__ = list(_MODULES)
__getattr__ = lazy_getattr(__name__, _MODULES)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
