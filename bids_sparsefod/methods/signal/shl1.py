"""SH-L1: the sum of spherical harmonics of least l1 norm that fits a shell to within the noise."""

from bids_sparsefod.methods.signal.minimum_norm import fit_l1
from bids_sparsefod.methods.signal.settings import SHL1Settings
from bids_sparsefod.model.scan.masked import MaskedScan
from bids_sparsefod.model.signal.fit import SignalFit
from bids_sparsefod.model.signal.ridgelets import HarmonicFrame
from bids_sparsefod.preparation.calibration.estimates import Calibration
from bids_sparsefod.solvers.kernels.compute import SERIAL, Compute


def fit(scan: MaskedScan, calibration: Calibration, settings: SHL1Settings, compute: Compute = SERIAL) -> SignalFit:
    """Fit each shell of each voxel. Of the calibration, only the noise is used."""
    frame = HarmonicFrame(settings.sh_degree)
    return fit_l1(scan, frame, calibration.sigma, settings.eta, compute)
