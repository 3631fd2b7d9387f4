"""An asymmetric phantom, defined in world axes, must look the same in the finished pictures on any grid."""

import base64
from xml.etree import ElementTree

import numpy as np
import pytest
from dipy.core.sphere import Sphere
from dipy.reconst.shm import real_sh_tournier
from hypothesis import given
from hypothesis import strategies as st
from nibabel.affines import apply_affine
from PIL import Image, ImageDraw, ImageFont
from report_cases import GRID_STEPS, centred_affine, decode
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bids_sparsefod.io.derivatives.maps import Maps
from bids_sparsefod.model.scan.acquisition import Acquisition
from bids_sparsefod.reports.draw.glyphs import render_glyphs
from bids_sparsefod.reports.draw.views import choose_views
from bids_sparsefod.reports.figures.inputs import mask_figure, scheme_figures
from bids_sparsefod.reports.figures.results import ResultFigures

SHAPE = (15, 14, 13)
GRIDS = {name: (steps, SHAPE) for name, steps in GRID_STEPS.items()}
GRIDS["resliced"] = Rotation.from_rotvec([0.4, -0.3, 0.5]).as_matrix() @ GRID_STEPS["LAS"], (23, 22, 21)
# The world axes that should point right and up, and the letters at the left, right, bottom and top.
PLANES = {"axial": (0, 1, "LRPA"), "coronal": (0, 2, "LRIS"), "sagittal": (1, 2, "PAIS")}
QUADRANTS = {
    "top left": (0.33, 0.33),
    "top right": (0.33, 0.67),
    "bottom left": (0.67, 0.33),
    "bottom right": (0.67, 0.67),
}


def lobes(axes):
    """Smooth lobes in MRtrix3's basis, by DIPY."""
    sphere = Sphere(xyz=axes)
    basis, _, degrees = real_sh_tournier(8, sphere.theta, sphere.phi, legacy=False)
    return (basis * np.exp(-0.02 * degrees * (degrees + 1))).astype(np.float32)


def quadrant_phantom(grid, right, up):
    """Fibres that run across (top left), diagonally up (top right) and through the plane (bottom left), and none."""
    affine, mask = centred_affine(*GRIDS[grid]), np.ones(GRIDS[grid][1], bool)
    world, unit = apply_affine(affine, np.argwhere(mask)), np.eye(3)
    fibres = np.array([unit[3 - right - up], np.zeros(3), unit[right], (unit[right] + unit[up]) / np.sqrt(2)])
    peaks = fibres[(world[:, right] > 0) + 2 * (world[:, up] > 0)].astype(np.float32)
    present = peaks.any(axis=1, keepdims=True)
    return Maps(mask, affine, {"peaks": 0.7 * peaks, "fod": lobes(np.where(present, peaks, unit[0])) * present})


def patch(picture, quadrant):
    row, column = np.rint(np.multiply(picture.shape[:2], QUADRANTS[quadrant])).astype(int)
    half = len(picture) // 14
    return picture[row - half : row + half, column - half : column + half]


def lit_channels(pixels):
    brightness = pixels.mean(axis=(0, 1))
    return set(np.flatnonzero(brightness > max(0.5 * brightness.max(), 0.002)))


def slope(pixels):
    """The angle of the lines in a picture, anticlockwise from the horizontal, between -90 and 90 degrees."""
    down, across = np.gradient(pixels.max(axis=-1))
    return np.degrees(np.angle(-np.sum((across - 1j * down) ** 2))) / 2


def read_sides(picture):
    """Recognise the white letters that are furthest left, right, down and up."""

    def shape(ink):
        image = Image.fromarray(np.uint8(255 * ink))
        return np.asarray(image.crop(image.getbbox()).resize((12, 16)), float)

    def template(letter):
        image = Image.new("L", (80, 80))
        ImageDraw.Draw(image).text((10, 10), letter, 255, ImageFont.load_default(28))
        return shape(np.asarray(image) > 127)

    blobs, count = ndimage.label(picture.min(axis=-1) > 0.5, np.ones((3, 3)))
    rows, columns = np.transpose(ndimage.center_of_mass(blobs > 0, blobs, range(1, count + 1)))
    seen = [shape(blobs == 1 + index) for index in (columns.argmin(), columns.argmax(), rows.argmax(), rows.argmin())]
    return "".join(min("LRPAIS", key=lambda letter: np.abs(template(letter) - ink).sum()) for ink in seen)


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("plane", PLANES)
def test_fibres_are_where_the_letters_say_with_their_colours_and_slopes(grid, plane):
    right, up, letters = PLANES[plane]
    maps = quadrant_phantom(grid, right, up)
    view = choose_views(maps.mask, maps.affine)[list(PLANES).index(plane)]
    painter = ResultFigures(maps, [view], [np.zeros((*view.rows.shape, 3))])
    sticks, colour_map = (
        decode(figure.panels[0].image) for figure in (painter.overview(), painter.map_drawings()[0]())
    )
    glyphs = decode(painter.close_up(view, np.s_[:, :]).panels[0].image)

    assert view.title.startswith(plane)
    assert ("oblique" in view.title) == ("oblique" in grid)
    assert ("nearest voxels" in view.title) == (grid == "resliced")
    for picture in (sticks, glyphs, colour_map):
        assert read_sides(picture) == letters
        assert lit_channels(patch(picture, "top left")) == {right}
        assert lit_channels(patch(picture, "top right")) == {right, up}
        assert lit_channels(patch(picture, "bottom left")) == {3 - right - up}
        assert lit_channels(patch(picture, "bottom right")) == set()
    # On an oblique grid the picture is turned with the voxels, so the fibres must turn with it.
    across, upward = view.axes[:, 0], view.axes[:, 1]
    turn = np.degrees(np.arctan2(upward[right], across[right]))
    for picture in (sticks, glyphs):
        assert slope(patch(picture, "top left")) == pytest.approx(turn, abs=5)
        assert slope(patch(picture, "top right")) == pytest.approx(45 + turn, abs=5)


@pytest.mark.parametrize("grid", GRID_STEPS)
def test_the_mask_of_a_left_anterior_superior_ball_is_outlined_there(grid):
    affine = centred_affine(GRID_STEPS[grid], SHAPE)
    world = apply_affine(affine, np.moveaxis(np.indices(SHAPE), 0, -1))
    mask = np.linalg.norm(world - [-6, 6, 6], axis=-1) < 5
    figure = mask_figure(mask.astype(float), mask, affine)

    for panel, side in zip(figure.panels, (-1, -1, 1), strict=True):
        picture = decode(panel.image)
        outline = np.argwhere(picture[..., 0] - picture[..., 1] > 0.4)
        anatomy = np.argwhere(np.abs(picture - 0.5).max(axis=-1) < 0.02)
        assert np.sign(outline.mean(axis=0) - np.divide(picture.shape[:2], 2)).tolist() == [-1, side]
        assert outline.mean(axis=0) == pytest.approx(anatomy.mean(axis=0), abs=8)


@given(st.integers(0, 10**6), st.booleans())
def test_views_step_through_the_world_as_their_axes_say(seed, mirrored):
    generator = np.random.default_rng(seed)
    steps = Rotation.random(rng=generator).as_matrix() * generator.uniform(1, 4, 3) * (-1 if mirrored else 1)
    affine, mask = centred_affine(steps, (4, 5, 6)), generator.random((4, 5, 6)) < 0.7

    for view, (right, up, _) in zip(choose_views(mask, affine), PLANES.values(), strict=True):
        world = apply_affine(affine, view.voxels)
        assert view.project(world[0, 1] - world[0, 0]) == pytest.approx([view.spacing[0], 0, 0])
        assert view.project(world[0, 0] - world[1, 0]) == pytest.approx([0, view.spacing[1], 0])
        assert view.axes[right, 0] > 0.3 and view.axes[up, 1] > 0.3
        assert np.array_equal(np.argwhere(mask)[view.rows[view.inside]], view.voxels[view.inside])


def test_a_glyph_shows_the_lobe_that_is_nearest_to_the_viewer():
    tilted = np.array([[0.5, 0, np.sqrt(0.75)], [1.0, 0, 0]])
    sprite = render_glyphs(lobes(tilted).sum(axis=0, keepdims=True), np.eye(3), 100)[0]

    red, _, blue, opacity = sprite[50, 72]
    assert opacity == 1 and blue > red, "the tilted lobe is in front on the right"
    red, _, blue, opacity = sprite[50, 28]
    assert opacity == 1 and red > blue, "and behind on the left"
    assert sprite[15, 50, 3] == 0


def test_a_left_anterior_gradient_is_drawn_between_l_and_a_whatever_its_sign():
    direction = np.array([-2, 2, 1]) / 3
    acquisition = Acquisition(np.array([0.0, 1000, 1000]), np.array([np.zeros(3), direction, -direction]))
    svg = ElementTree.fromstring(base64.b64decode(scheme_figures(acquisition)[0].panels[0].image.partition(",")[2]))

    letters = {node.text: np.array([node.get("x"), node.get("y")], float) for node in svg.findall("{*}text")}
    dots = [[node.get("cx"), node.get("cy")] for node in svg.findall("{*}circle") if node.get("fill") != "none"]
    assert len(dots) == 2 and dots[0] == dots[1]
    nearest = sorted(letters, key=lambda letter: np.linalg.norm(letters[letter] - np.array(dots[0], float)))
    assert set(nearest[:2]) == {"L", "A"} and letters["L"][0] < letters["R"][0]
