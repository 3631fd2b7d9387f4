"""The default method."""

from bids_sparsefod.methods import l2l0ss
from bids_sparsefod.methods.base import NoSettings
from bids_sparsefod.methods.fibre_settings import L2L0SSSettings
from bids_sparsefod.model.dictionary import Dictionary
from bids_sparsefod.model.fibres import FibreFit
from bids_sparsefod.model.response import Calibration
from bids_sparsefod.model.scan import MaskedScan
from bids_sparsefod.solvers.compute import SERIAL, Compute


def fit(
    scan: MaskedScan, calibration: Calibration, dictionary: Dictionary, settings: NoSettings, compute: Compute = SERIAL
) -> FibreFit:
    return l2l0ss.fit(scan, calibration, dictionary, L2L0SSSettings(), compute)
