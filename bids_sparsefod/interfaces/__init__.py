"""One Nipype interface per step: load, call, save. ``__all__`` is public: see docs/reference/api.md."""

import os

from bids_sparsefod._lazy import lazy_getattr

# Nipype calls home when its first interface is built, unless this is set. We never touch the network.
os.environ.setdefault("NIPYPE_NO_ET", "1")

_NAMES = {
    "preparation": ("CheckScan", "FindMask", "LoadScan", "Calibrate"),
    "geometry": ("EstimateField", "AlignScan"),
    "fibres": ("BuildDictionary", "FitFibres", "FindPeaks", "ComputeFOD", "MapFibres"),
    "signal": ("FitSignal", "RecoverScan", "MapSignal"),
    "tensor": ("CheckKSpace", "FitTensors", "MapTensors"),
    "derivatives": ("WriteDerivatives",),
    "evaluation": ("ScorePeaks",),
    "undersampling": ("SubsampleScan", "ScoreRefit"),
    "exports": ("ExportFibres",),
    "tracts": ("MeasureTracts",),
}
__all__ = [name for names in _NAMES.values() for name in names]
__getattr__ = lazy_getattr(__name__, {name: module for module, names in _NAMES.items() for name in names})


def __dir__() -> list[str]:
    return __all__
