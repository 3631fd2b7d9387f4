"""What the default method expects of tissue before it sees a voxel. One set of values serves all scans."""

from typing import NamedTuple


class Priors(NamedTuple):
    """Angles are in radians, costs in nats, and weights are shares of a voxel's tissue."""

    # The kernel, relative to the calibrated response.
    sharpness: float = 1.09  # The voxels that gave the response hold some dispersion and partial volume themselves.
    blunting: float = 0.1  # Standard deviation of a voxel's anisotropy below that,
    sharpening: float = 0.011  # and above it: a sharper kernel would turn dispersion into extra fibres.
    diffusivity: float = 0.12  # Standard deviation of the fibres' mean diffusivity.
    grey_diffusivity: float = 0.3
    fanning: float = 1.0  # Standard deviation of the main fibre's fan, over the calibrated one.

    # Errors that more averaging would not remove.
    model_error: float = 0.015  # of the mean weighted signal
    s0_error: float = 0.05
    pooling_gain: float = 0.6  # Variance falls as this power of the pooled count, since neighbours share their data.

    # A fibre and the matching fibres next door.
    match_width: float = 0.26  # The sine of the angle at which a neighbour's fibre counts half.
    along_fibre: float = 1.8  # Extra weight of the neighbours that the fibre points at.
    half_support: float = 0.12  # Matching weight at which a fibre is as likely to follow its neighbours as not.
    bending: float = 0.07  # Standard deviation of a fibre round the direction that its neighbours predict.
    slope_ridge: float = 0.03

    # What a fibre must earn.
    fibre_cost: float = -1.2
    lone_cost: float = 2.0  # More for one that does not follow its neighbours.
    least_weight: float = 0.1
    least_share: float = 0.11  # of the voxel's largest fibre
