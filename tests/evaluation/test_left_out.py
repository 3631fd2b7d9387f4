import numpy as np
import pytest
from dictionary_problems import RESPONSE, random_axes

from bids_sparsefod.evaluation.left_out import score_left_out
from bids_sparsefod.evaluation.schemes import even_scheme
from bids_sparsefod.model.harmonics import lobe_taper, sh_basis

TABLE = even_scheme(60, 2000).select(np.arange(1, 61))
AXES, S0 = random_axes(300, 0), np.random.default_rng(0).uniform(500, 1500, 300)
POSITIONS = np.random.default_rng(1).uniform(-60, 60, (300, 3))
SIGNAL = RESPONSE.fibre_signal(TABLE, AXES).T * S0[:, None]


@pytest.mark.parametrize("scale", [1, lobe_taper(), S0[:, None]])
def test_the_true_fod_explains_everything_at_any_width_and_in_either_unit(scale):
    scores = score_left_out(sh_basis(AXES, 8) * scale, S0, SIGNAL, TABLE.directions, POSITIONS)
    assert scores["shape"] > 99.5
    assert scores["crossing"] > 99


def test_an_fod_that_is_free_of_the_coils_shading_loses_nothing_by_it():
    shading = 2 ** (POSITIONS[:, :1] / 60 + (POSITIONS[:, 1:2] / 60) ** 2)
    fod, signal = sh_basis(AXES, 8) * S0[:, None], SIGNAL * shading
    scores = score_left_out(fod, S0 * shading[:, 0], signal, TABLE.directions, POSITIONS)
    assert min(scores.values()) > 99


def test_a_mirrored_fod_explains_little():
    assert max(score_left_out(sh_basis(AXES * [-1, 1, 1], 8), S0, SIGNAL, TABLE.directions, POSITIONS).values()) < 10


def test_a_tensor_explains_no_crossing():
    scores = score_left_out(sh_basis(AXES, 2), S0, SIGNAL, TABLE.directions, POSITIONS)
    assert scores["shape"] > 99.5
    assert scores["crossing"] == 0


def test_too_few_directions_give_no_score():
    assert score_left_out(sh_basis(AXES, 8), S0, SIGNAL[:, :9], TABLE.directions[:9], POSITIONS) == {
        "shape": None,
        "crossing": None,
    }
