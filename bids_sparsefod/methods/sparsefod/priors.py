"""What the default method expects of tissue before it sees a voxel. One set of values serves all scans."""

from typing import NamedTuple


class Priors(NamedTuple):
    """Angles are in radians, costs in nats, and weights are shares of a voxel's tissue."""

    # The kernel, relative to the calibrated response.
    sharpness: float = 1.07  # The voxels that gave the response hold some dispersion and partial volume themselves.
    blunting: float = 0.13  # Standard deviation of a voxel's anisotropy below that,
    sharpening: float = 0.007  # and above it: a sharper kernel would turn dispersion into extra fibres.
    diffusivity: float = 0.12  # Standard deviation of the fibres' mean diffusivity.
    grey_diffusivity: float = 0.3
    fanning: float = 2.0  # Standard deviation of a sole fibre's fan, over that of the most coherent bundles,
    noise_fanning: float = 0.02  # less what noise alone gives those, in rad^2.
    widest_fanning: float = 0.2  # No bundles fan more: beyond this they cross.

    # Errors that more averaging would not remove.
    model_error: float = 0.01  # of the mean weighted signal
    s0_error: float = 0.05
    pooling_gain: float = 0.6  # Variance falls as this power of the pooled count, since neighbours share their data.

    # A fibre and the matching fibres next door.
    match_width: float = 0.24  # The sine of the angle at which a neighbour's fibre counts half.
    along_fibre: float = 9.0  # Extra weight of the neighbours that the fibre points at.
    half_support: float = 0.33  # Matching weight at which a fibre is as likely to follow its neighbours as not.
    bending: float = 0.055  # Standard deviation of a fibre round the direction that its neighbours predict.
    slope_ridge: float = 0.04

    # What a fibre must earn.
    fibre_cost: float = -0.9
    lone_cost: float = 1.5  # More for one that does not follow its neighbours.
    least_weight: float = 0.11
    least_main: float = 0.1  # of the b=0 signal; a largest fibre below this has leaked in from next door
    least_share: float = 0.125  # of the voxel's largest fibre
