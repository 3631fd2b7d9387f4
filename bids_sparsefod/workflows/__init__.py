"""Builders of Nipype graphs: wiring only. ``__all__`` is public: see docs/reference/api.md."""

import bids_sparsefod.interfaces  # noqa: F401  (keeps Nipype off the network, so it must come first)
from bids_sparsefod._lazy import lazy_getattr

_MODULES = {
    "Budget": "plan.budget",
    "init_participant_wf": "participant",
    "init_preproc_wf": "preproc",
    "init_sparsefod_wf": "sparsefod",
    "init_preparation_wf": "preparation",
    "init_fibres_wf": "fibres",
    "init_signal_wf": "signal",
    "init_tensor_wf": "tensor",
    "init_evaluation_wf": "evaluation",
    "init_undersampling_wf": "undersampling",
    "init_exports_wf": "exports",
    "init_tracts_wf": "tracts",
}
__all__ = list(_MODULES)
__getattr__ = lazy_getattr(__name__, _MODULES)


def __dir__() -> list[str]:
    return __all__
