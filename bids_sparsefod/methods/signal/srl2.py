"""SR-L2: the sum of spherical ridgelets of least l2 norm that passes through a shell's samples."""

from bids_sparsefod.methods.signal.minimum_norm import fit_l2
from bids_sparsefod.methods.signal.settings import SRL2Settings
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.model.signal.fit import SignalFit
from bids_sparsefod.model.signal.ridgelets import RidgeletFrame
from bids_sparsefod.preparation.calibration.estimates import Calibration
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute


def fit(scan: MaskedScan, calibration: Calibration, settings: SRL2Settings, compute: Compute = SERIAL) -> SignalFit:
    """Fit each shell of each voxel. The calibration plays no part."""
    frame = RidgeletFrame(settings.ridgelet_levels, settings.ridgelet_rho, settings.ridgelet_m0)
    return fit_l2(scan, frame, compute)
