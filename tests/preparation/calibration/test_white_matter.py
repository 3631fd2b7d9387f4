from dataclasses import replace

import numpy as np
import pytest
from dictionary_problems import RESPONSE, random_axes

from bids_sparsefod.errors import BadDataError
from bids_sparsefod.evaluation.schemes import even_scheme
from bids_sparsefod.io.dwi.responses import read_response, write_response
from bids_sparsefod.model.fibres.response import WhiteMatter
from bids_sparsefod.preparation.calibration.white_matter import fit_white_matter

BUNDLE = WhiteMatter(0.5, 2.1e-3, 1.3e-3, 0.7e-3, 0.02)


@pytest.mark.parametrize("truth", [BUNDLE, RESPONSE.bundle])
@pytest.mark.parametrize(("directions", "b"), [(6, 1000), (15, 3000), (20, (1000, 2500))])
def test_the_curve_runs_through_noisy_signals(truth, directions, b):
    table, axes = even_scheme(directions, b), random_axes(100, 0)
    clean = 30 * truth.attenuation(table.bvals, axes @ table.directions.T)
    real, imaginary = np.random.default_rng(0).normal(size=(2, *clean.shape))
    found = fit_white_matter(np.hypot(clean + real, imaginary), axes, table, RESPONSE)
    points = np.reshape(b, (-1, 1)), np.linspace(0, 1, 11)
    np.testing.assert_allclose(found.attenuation(*points), truth.attenuation(*points), atol=0.02)


def test_a_response_without_it_stands_for_its_tensor():
    table, axes = even_scheme(), random_axes(5, 0)
    signal = RESPONSE.bundle.attenuation(table.bvals[:, None], table.directions @ axes.T)
    np.testing.assert_allclose(signal, RESPONSE.fibre_signal(table, axes))


def test_a_response_file_keeps_it(tmp_path):
    response = replace(RESPONSE, white_matter=BUNDLE)
    assert read_response(write_response(response, tmp_path / "response.json")) == response


@pytest.mark.parametrize(("old", "new"), [("Floor", "Flor"), ("0.5", "5"), ("0.5", '"half"'), ("0.0021", "2.1e-9")])
def test_a_damaged_one_is_refused(tmp_path, old, new):
    path = write_response(replace(RESPONSE, white_matter=BUNDLE), tmp_path / "response.json")
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(BadDataError, match=r"response\.json"):
        read_response(path)
