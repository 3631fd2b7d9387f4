import json
import logging

import pytest

from bids_sparsefod.errors import BadDataError, MissingInputError, UsageError
from bids_sparsefod.io.dwi.responses import CONTRAST_KEYS, parse_response, write_response
from bids_sparsefod.model.fibres.response import Response, TissueContrast

FIBRE = {"AxialDiffusivity": 1.7e-3, "RadialDiffusivity": 0.3e-3}
CONTRAST = dict(zip(CONTRAST_KEYS.values(), (6e-4, 8e-4, 3.5, 1.3, 2.9), strict=True))


def test_auto_and_numbers():
    assert parse_response("auto") is None
    assert parse_response("1.7e-3, 0.0003") == Response.of_fibre(1.7e-3, 0.3e-3)


def test_a_written_file_reads_back_exactly(tmp_path):
    response = Response(1.7e-3 / 3, 1e-4, 3e-4, 2e-3, None, 0.1, TissueContrast(6e-4, 8e-4, 3.5, 1.3, 2.9), (1e3, 2e3))
    assert parse_response(str(write_response(response, tmp_path / "a, b.json", Scans=3))) == response


@pytest.mark.parametrize("key", ["FormatVersion", "RadialDiffusivity", "Fanning", "TissueContrast", "WhiteMatter"])
@pytest.mark.parametrize("value", [True, "0.1", [0.1], {}, -1, 10**400], ids=lambda value: str(value)[:8])
def test_a_value_of_the_wrong_kind_is_refused(tmp_path, key, value):
    (tmp_path / "r.json").write_text(json.dumps(FIBRE | {key: value}))
    with pytest.raises(BadDataError, match=r"r\.json"):
        parse_response(str(tmp_path / "r.json"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_two_keys_are_enough_in_any_encoding(tmp_path, encoding):
    (tmp_path / "r.json").write_text(json.dumps(FIBRE | {"Note": "é"}, ensure_ascii=False), encoding)
    assert parse_response(str(tmp_path / "r.json")) == Response.of_fibre(1.7e-3, 0.3e-3)


@pytest.mark.parametrize(
    "text", ["1.7e-3", "1.7,0.3", "3e-4,1.7e-3", "1.7e-9,3e-10", "0,0017,0,0003", "a,b", "nan,0", ""]
)
def test_wrong_numbers_are_usage_errors(text):
    with pytest.raises(UsageError, match=r"mm\^2/s"):
        parse_response(text)


def test_an_unknown_key_is_named_and_our_own_are_not(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr("bids_sparsefod.io.dwi.responses.logger", logging.getLogger())
    response = Response.of_fibre(1.7e-3, 3e-4)
    assert parse_response(str(write_response(response, tmp_path / "r.json", Scans=3, FreeWater=2e-3))) == response
    (message,) = caplog.messages
    assert '"FreeWater"' in message and '"FreeWaterDiffusivity"' in message


def test_a_missing_file():
    with pytest.raises(MissingInputError, match=r"absent\.json"):
        parse_response("absent.json")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("# Shells: 1000\n420 -180 40\n", "MRtrix3"),
        ('{"AxialDiffusivity": 1e-3,}', "not valid JSON.*line 1"),
        ('{"AxialDiffusivity": 1e-3, "AxialDiffusivity": 2e-3}', "two different values"),
        ("[1.7e-3, 3e-4]", "JSON object"),
        ({"AxialDiffusivity": 1e-3}, 'no number for "RadialDiffusivity"'),
        (FIBRE | {"AxialDiffusivity": "1e-3"}, 'no number for "AxialDiffusivity"'),
        (FIBRE | {"AxialDiffusivity": 1.7}, "not that of a fibre"),
        (FIBRE | {"GrayMatterDiffusivity": 5e-4}, '"GrayMatterDiffusivity".*"GreyMatterDiffusivity"'),
        ({"axial_diffusivity": 1e-3}, '"axial_diffusivity".*"AxialDiffusivity"'),
        (FIBRE | {"FormatVersion": 2}, "FormatVersion 2"),
        (FIBRE | {"Units": "um^2/ms"}, "has Units"),
        (FIBRE | {"TissueContrast": CONTRAST | {"GreyBrightness": 130}}, '"GreyBrightness" is 130'),
        (FIBRE | {"TissueContrast": CONTRAST | {"FluidBrightness": 0.03}}, '"FluidBrightness" is 0.03'),
        (FIBRE | {"TissueContrast": CONTRAST | {"GreyDiffusivity": 0.8}}, '"GreyDiffusivity" is 0.8'),
        (FIBRE | {"TissueContrast": CONTRAST | {"WhiteDiffusivity": 6e-10}}, '"WhiteDiffusivity" is 6e-10'),
        (FIBRE | {"FreeWaterDiffusivity": 3e-9}, '"FreeWaterDiffusivity" is 3e-09'),
        (FIBRE | {"Fanning": 12}, '"Fanning" is 12'),
        (FIBRE | {"BValues": 1000}, '"BValues" needs a list'),
        (FIBRE | {"BValues": []}, "b-values are"),
        (FIBRE | {"BValues": [0, 1000]}, "weighted shells"),
    ],
)
def test_wrong_files_are_bad_data(tmp_path, content, message):
    (tmp_path / "r.json").write_text(content if isinstance(content, str) else json.dumps(content))
    with pytest.raises(BadDataError, match=rf"r\.json.*{message}"):
        parse_response(str(tmp_path / "r.json"))
