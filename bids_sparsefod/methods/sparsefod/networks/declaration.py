"""The five networks. Training and inference both read this, and a weights file must match it.

No input depends on the frame, the gradient directions, the position in the head or the intensity unit. Signals are over
the voxel's mean weighted signal, and an FOD has a mean of one if all of that signal comes from fibres.
"""

from dataclasses import asdict, replace
from typing import Any

from bids_sparsefod.methods.sparsefod.networks.layers import Feature, Network

ROUNDS = 4  # Each has its own VOXEL and AXIS weights.

_NOISE = Feature("noise", "log of the noise level", offset=2)
_FANNING = Feature("fanning", "how much the scan's best bundles fan: zero in a phantom, and one in a brain")
_OF_VOXEL = (
    _NOISE,
    Feature("attenuation", "log of the mean S / S0, over a bundle's"),
    Feature("misfit", "log of the seed's reduced chi-squared"),
)
_OF_SCAN = (
    Feature("directions", "number of weighted volumes, up to 100", floor=0, unit=15),
    Feature("response_contrast", "the response's degree 2 over its mean", gain=5, offset=-1),
    Feature("response_sharpness", "its degree 4 over its degree 2", gain=5, offset=-1),
    _FANNING,
    Feature("usual_misfit", "median misfit of the scan's tissue"),
)
_ROUGHNESS = Feature("roughness", "mean squared step in log brightness to the neighbours", 0.5, floor=0.1, unit=0.01)

# How much each neighbour says of a voxel. The outputs are logarithms of weights.
LINK = Network(
    "link",
    (
        Feature("signal_gap", "squared distance between the two signals, over what noise would give", floor=0.5),
        Feature("fit_gap", "mean squared difference between their seeds' signals", 0.5, floor=0.1, unit=0.01),
        Feature("brighter", "step in log brightness"),
        Feature("brightness_gap", "size of that step", gain=3),
        Feature("attenuation_gap", "size of the step in attenuation", gain=2),
        Feature("distance", "squared distance, over that to the nearest neighbour", floor=0),
        _NOISE,
        _FANNING,
    ),
    units=8,
    activation="relu",
    outputs=(("along", 1), ("around", 1)),  # for the axes that point at the neighbour, and for all axes
    skip=True,
)

# The prior of an FOD's value on one axis, the same for every axis. Its hidden layer reads x / sqrt(1 + |x|).
AXIS = Network(
    "axis",
    (
        Feature("own", "the last round's FOD"),
        Feature("along", "the mean FOD of the neighbours that the axis points at"),
        Feature("around", "the mean FOD of all neighbours"),
        Feature("sparse", "the seed's fibres, as lobes"),
        Feature("own_filtered", "own, with a gain for each degree"),
        Feature("along_filtered", "along, with a gain for each degree"),
        Feature("measured", "a linear estimate from the signal"),
        Feature("innovation", "the same from the part of the signal that around does not explain"),
        Feature("brightness_change", "change in brightness along the axis"),
        Feature("brightness_edge", "size of that change"),
        Feature("b0_edge", "size of the change in the b=0 signal"),
    ),
    units=12,
    activation="relu",
    outputs=(("mean", 1), ("log_variance", 1)),
    external_biases=True,
)
MEAN_SOFTNESS = 0.04  # The prior's mean is a squareplus of the first output: (x + sqrt(x^2 + this)) / 2.
HIGHEST_MEAN = 150.0  # More than a voxel full of fibres on one axis. A spike in the data would grow in each round.
VARIANCE_GAIN, VARIANCE_FLOOR = 3.0, 0.1  # Its variance is gain * (mean + floor), times exp of the second output,
MOST_LOG_VARIANCE = 3.0  # which is squashed to within this.

# Looks at a voxel as a whole, and steers AXIS and the likelihood.
VOXEL = Network(
    "voxel",
    (
        *_OF_VOXEL,
        Feature("fibre_share", "the seed's share of the weighted signal"),
        _ROUGHNESS,
        Feature("support_along", "sum of the along links", 0.5, floor=0),
        Feature("support_around", "sum of the around links", 0.5, floor=0),
        Feature("own_power", "mean square of the last FOD", 0.5, floor=0.02),
        Feature("along_power", "mean square of the neighbours'", 0.5, floor=0.02),
        Feature("along_gap", "mean squared difference between those two", 0.5, floor=0.02),
        Feature("sparse_gap", "the same between the last FOD and the seed", 0.5, floor=0.02),
        Feature("innovation", "reduced chi-squared of the neighbours' mean FOD", floor=0.3),
        Feature("anisotropy", "mean square of the signal less each shell's mean", 0.5, floor=0.05, unit=0.03),
        *_OF_SCAN,
        Feature("brighter_around", "the neighbours' mean log brightness, less the voxel's", gain=5),
        Feature("misfit_around", "their mean misfit"),
        Feature("attenuation_around", "their mean attenuation, less the voxel's", gain=3),
        Feature("fibre_share_around", "their mean fibre share", gain=2),
        Feature("residual", "reduced chi-squared of the last FOD", 0.5, floor=0.1),
    ),
    units=32,
    activation="isru",
    outputs=(
        ("biases", AXIS.units),  # of AXIS's hidden layer
        ("gates", len(AXIS.features)),  # how much of each of its inputs goes straight into the prior's mean
        ("pooling", 1),  # how much of the neighbours' signal replaces the voxel's
        ("noise_gain", 1),
        ("variance_bias", 1),
        ("their_residual", 1),  # how much of the neighbours' residual is added to the signal
        ("own_residual", 1),
    ),
)

# Whether a lobe is a fibre, and the logarithm of its 90% cone's half-angle in degrees.
PEAK = Network(
    "peak",
    (
        Feature("mass", "the lobe's part of the FOD", offset=1.5, floor=0.01),
        Feature("fraction", "the same as a share of the b=0 signal", offset=1.5, floor=0.01),
        Feature("relative_mass", "its mass over the largest lobe's", floor=0.02),
        Feature("total_mass", "the mass of all the voxel's lobes", floor=0.02),
        Feature("tightness", "mean squared cosine of its mass to its axis", gain=10, offset=-8.8),
        Feature("sparse_weight", "its part of the seed", offset=1, floor=0.05),
        Feature("from_sparse", "one if that part is a fibre's, and less if it is smaller"),
        Feature("moved", "squared sine of the angle between the two parts", 0.5, offset=2, floor=1e-3),
        Feature("near_heavier", "squared cosine to the nearest heavier lobe", gain=2),
        Feature("near_lighter", "squared cosine to the nearest lighter lobe", gain=2),
        Feature("rank", "number of heavier lobes"),
        *_OF_VOXEL,
        *_OF_SCAN,
    ),
    units=16,
    activation="isru",
    outputs=(("log_odds", 1), ("log_cone", 1)),
)

# Whether sharp lobes would be nearer a voxel's fibres than wide ones. It reads the heaviest of the wide.
SPLIT = replace(PEAK, name="split", outputs=(("log_odds", 1),))

NETWORKS = LINK, AXIS, VOXEL, PEAK, SPLIT

# Each round also has a linear and a square term for how a link falls off with its angle to an axis, and the gains for
# degrees 0 to 8 of the two filtered inputs.
ROUND_SHAPES = {"pointing": (2,), "own_filter": (5,), "along_filter": (5,)} | VOXEL.shapes | AXIS.shapes
SHAPES = LINK.shapes | {name: (ROUNDS, *shape) for name, shape in ROUND_SHAPES.items()} | PEAK.shapes
SHAPES |= SPLIT.shapes


def describe_networks() -> dict[str, Any]:
    """Return, as JSON values, all that weights must have been trained for. The wording of a meaning may change."""
    described: dict[str, Any] = {"prior": [MEAN_SOFTNESS, VARIANCE_GAIN, VARIANCE_FLOOR, MOST_LOG_VARIANCE]}
    for network in NETWORKS:
        features = {each.name: [each.gain, each.offset, each.floor, each.unit] for each in network.features}
        layers = asdict(network) | {"outputs": [list(each) for each in network.outputs]}
        described[network.name] = layers | {"features": [[name, *scaling] for name, scaling in features.items()]}
    return described
