"""The head of ``moving_heads`` in a field that is a formula too, scanned with any phase encoding."""

import json
from functools import cache

import numpy as np
from moving_heads import AFFINE, RADII, SHAPE, SIGMA, Head, signal, still_head, waves
from nibabel.affines import apply_affine
from scan_files import write_image
from scipy.spatial.transform import Rotation
from scipy.special import expit

READOUT = 0.04  # seconds
ECHO_TIMES = (0.005, 0.03)  # so far apart that the phase wraps twice
MIDDLE = apply_affine(AFFINE, (np.array(SHAPE) - 1) / 2)
STILL = (0.0,) * 6
MAP_SHAPE = (42, 44, 38)
MAP_AFFINE = np.array([[0, -4, 0, 95], [4, 0, 0, -98], [0, 0, 3.6, -43], [0, 0, 0, 1]])


def positions(shape=SHAPE, affine=AFFINE):
    return apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1)) - MIDDLE


def hertz(points):
    """Return a sinus under the forehead, an ear and what the shim leaves: shifts of up to 11 mm."""
    sinus, ear = (np.exp(-np.square((points - at) / 26).sum(axis=-1)) for at in ([0, 35, -22], [40, -15, -15]))
    return 80 * sinus - 45 * ear + 0.15 * points[..., 2]


BRAIN = np.linalg.norm(positions() / RADII, axis=-1) < 0.92
TRUE_HERTZ = hertz(positions())


def in_head(points, pose):
    """Return where the head, at rest, has what a pose puts at some points."""
    return (points - pose[:3]) @ Rotation.from_rotvec(pose[3:]).as_matrix()


def scan_distorted(encoding="j-", volumes=range(13), pose=STILL, affine=AFFINE, readout=READOUT, seed=0):
    """Scan some volumes of the still head's scheme, with the head in one pose."""
    step = affine[:3, "ijk".index(encoding[0])] * readout * (-1 if encoding.endswith("-") else 1)
    seen, pose = positions(SHAPE, affine), np.array(pose)
    origins = seen
    for _ in range(25):
        origins = seen - step * hertz(in_head(origins, pose))[..., None]
    ahead, behind = (hertz(in_head(origins + way * step, pose)) for way in (1, -1))
    acquisition, turn = still_head().acquisition.select(np.array(volumes)), Rotation.from_rotvec(pose[3:]).as_matrix()
    points, table = in_head(origins, pose), zip(acquisition.bvals, acquisition.directions @ turn, strict=True)
    clean = np.stack([signal(points, *each) / (1 + (ahead - behind) / 2) for each in table], axis=-1)
    real, imaginary = np.random.default_rng(seed).normal(0, SIGMA, (2, *clean.shape))
    return Head(np.hypot(clean + real, imaginary).astype("f4"), acquisition, np.tile(pose, (len(volumes), 1)), affine)


@cache
def distorted_head():
    return scan_distorted()


@cache
def undistorted_head():
    return scan_distorted(readout=0, seed=9)


@cache
def b0(encoding, pose=STILL, readout=READOUT):
    return scan_distorted(encoding, [0], pose, readout=readout, seed=1 + len(encoding)).data[..., 0]


def keys(encoding="j-", **more):
    return {"PhaseEncodingDirection": encoding, "TotalReadoutTime": READOUT, **more}


def write_map(folder, name, values, affine=AFFINE, **sidecar):
    path = write_image(np.asarray(values, "f4"), affine, folder / f"{name}.nii.gz")
    (folder / f"{name}.json").write_text(json.dumps(sidecar))
    return path


def write_measured(folder, kind, pose=STILL, **sidecar):
    """Write a gradient-echo field map of some kind, on a grid of its own, and return its files, magnitude last."""
    points, generator = in_head(positions(MAP_SHAPE, MAP_AFFINE), np.array(pose)), np.random.default_rng(3)
    magnitude = signal(points, 600, np.zeros(3)) * expit(60 * (1.2 - np.linalg.norm(points / RADII, axis=-1)))
    first, second = (
        magnitude * np.exp(1j * (waves(points, 7, 90) + 2 * np.pi * hertz(points) * time))
        + generator.normal(0, 10, (*MAP_SHAPE, 2)) @ [1, 1j]
        for time in ECHO_TIMES
    )
    difference, times = np.angle(second * first.conj()), dict(zip(("EchoTime1", "EchoTime2"), ECHO_TIMES, strict=True))
    images = {
        "siemens": {"phasediff": (np.floor(difference * 2048 / np.pi) * 2, times)},
        "unsigned": {"phasediff": (np.floor((difference / np.pi + 1) * 2048), times)},
        "radians": {"phasediff": (difference, times)},
        "phases": {
            f"phase{n + 1}": (np.angle(each), {"EchoTime": ECHO_TIMES[n]}) for n, each in enumerate((first, second))
        },
        "Hz": {"fieldmap": (hertz(points) * (magnitude > 60), {"Units": "Hz"})},
        "rad/s": {"fieldmap": (2 * np.pi * hertz(points), {"Units": "rad/s"})},
        "T": {"fieldmap": (hertz(points) / 42.577e6, {"Units": "T"})},
    }[kind]
    paths = [
        write_map(folder, f"sub-01_{name}", values, MAP_AFFINE, **own | sidecar)
        for name, (values, own) in images.items()
    ]
    return [*paths, write_map(folder, "sub-01_magnitude" + "1" * ("fieldmap" not in images), np.abs(first), MAP_AFFINE)]


def error_in_voxels(found_hertz):
    """Return the root mean square error of the shift in the brain, where the true one is 0.6 voxels."""
    return float(np.sqrt(np.mean(np.square(found_hertz - TRUE_HERTZ)[BRAIN]))) * READOUT
