"""The one list of methods, which the command line, sidecars and reports read."""

from bids_sparsefod.errors import UsageError
from bids_sparsefod.methods.base import DEFAULT_METHOD, Method
from bids_sparsefod.methods.dictionary import settings as fibre_settings
from bids_sparsefod.methods.kspace import settings as tensor_settings
from bids_sparsefod.methods.signal import settings as signal_settings
from bids_sparsefod.methods.sparsefod.settings import SparseFODSettings

_STRUCTURED, _PURSUIT, _SCALED = ("structured_sparsity",), ("basis_pursuit",), ("sparse_dbf",)
_RIDGELETS, _KSPACE = ("spherical_ridgelets",), ("kspace_joint_sparsity",)

# fmt: off
METHODS = {method.name: method for method in (
    Method(DEFAULT_METHOD, "fibres",
           "self-calibrating structured sparsity and a posterior-mean FOD whose prior comes from neural networks",
           SparseFODSettings, _STRUCTURED),
    Method("l2l0ss", "fibres", "reweighted l1 with angular and spatial neighbourhoods",
           fibre_settings.L2L0SSSettings, _STRUCTURED),
    Method("l2l0", "fibres", "voxel-wise reweighted l1",
           fibre_settings.L2L0Settings, _STRUCTURED),
    Method("nnls", "fibres", "exact non-negative least squares",
           fibre_settings.NNLSSettings, _PURSUIT),
    Method("dbfe", "fibres", "diffusion basis functions by projected Gauss-Seidel",
           fibre_settings.DBFESettings, _PURSUIT),
    Method("bp", "fibres", "basis pursuit by a predictor-corrector interior-point method",
           fibre_settings.BPSettings, _PURSUIT),
    Method("mp", "fibres", "matching pursuit",
           fibre_settings.MPSettings, _PURSUIT),
    Method("sdbf", "fibres", "scaled, regularised diffusion basis functions",
           fibre_settings.SDBFSettings, _SCALED),
    Method("srl1", "signal", "spherical ridgelets of minimum l1 norm",
           signal_settings.SRL1Settings, _RIDGELETS),
    Method("srl2", "signal", "spherical ridgelets of minimum l2 norm",
           signal_settings.SRL2Settings, _RIDGELETS),
    Method("shl1", "signal", "spherical harmonics of minimum l1 norm",
           signal_settings.SHL1Settings, _RIDGELETS),
    Method("shl2", "signal", "spherical harmonics of minimum l2 norm",
           signal_settings.SHL2Settings, _RIDGELETS),
    Method("mbjsc", "tensor", "model-based tensors from k-space with joint sparsity",
           tensor_settings.MBJSCSettings, _KSPACE),
    Method("mb", "tensor", "model-based tensors from k-space",
           tensor_settings.MBSettings, _KSPACE),
)}
# fmt: on


def find_method(name: str) -> Method:
    """Return the row of the method called ``name``."""
    if name not in METHODS:
        raise UsageError(f"There is no method {name!r}. Choose from {', '.join(METHODS)}.")
    return METHODS[name]
