"""SR-L1: the sum of spherical ridgelets of least l1 norm that fits a shell to within the noise."""

from bids_sparsefod.methods.signal.minimum_norm import fit_l1
from bids_sparsefod.methods.signal.settings import SRL1Settings
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.model.signal.fit import SignalFit
from bids_sparsefod.model.signal.ridgelets import RidgeletFrame
from bids_sparsefod.preparation.calibration.estimates import Calibration
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute


def fit(scan: MaskedScan, calibration: Calibration, settings: SRL1Settings, compute: Compute = SERIAL) -> SignalFit:
    """Fit each shell of each voxel. Of the calibration, only the noise is used."""
    frame = RidgeletFrame(settings.ridgelet_levels, settings.ridgelet_rho, settings.ridgelet_m0)
    return fit_l1(scan, frame, calibration.sigma, settings.eta, compute)
