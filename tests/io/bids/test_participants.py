"""participants.tsv, however it was saved."""

import pytest

from bids_sparsefod.errors import BadDataError
from bids_sparsefod.io.bids.participants import read_participants

TABLE = "participant_id\tsite\tscore\nsub-01\tSão Paulo\t-1.5\nsub-02\tKöln\tn/a\n"
SAVED = {
    "BIDS": TABLE.encode(),
    "Unicode text": TABLE.replace("\n", "\r\n").encode("utf-16"),
    "Windows": TABLE.replace("n/a", "").encode("cp1252"),
    "commas": TABLE.replace("\t", ",").encode("utf-8-sig"),
    "semicolons": TABLE.replace("\t", ";").replace(".", ",").encode(),
    "title and empty rows": f"My study\t\t\n\n{TABLE}\t\t\n".encode(),
    "no prefix and no zeros": TABLE.replace("sub-0", "").encode(),
    "typed": 'Participant_ID  site  score\nSub-01  "São Paulo"  \u22121.5\nsub-02  Köln'.encode(),
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_every_way_of_saving_gives_the_same_cells(content, tmp_path):
    (tmp_path / "participants.tsv").write_bytes(content)
    table = read_participants(tmp_path / "participants.tsv")
    assert table.columns == ("site", "score")
    expected = [{"site": "São Paulo", "score": "-1.5"}, {"site": "Köln", "score": "n/a"}, None]
    assert [table.find(label) for label in ("01", "02", "03")] == expected


def test_nothing_is_guessed(tmp_path):
    (tmp_path / "participants.tsv").write_text("participant_id\tdose\nsub-1\t1,250\n")
    table = read_participants(tmp_path / "participants.tsv")
    assert (table.find("1"), table.find("01")) == ({"dose": "1,250"}, None)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no column named participant_id"),
        (TABLE.replace("site", "score"), 'two columns named "score"'),
        (TABLE.replace("sub-02", "sub-01"), "Line 3 .* other values for sub-01"),
        (TABLE.replace("São Paulo", "São\tPaulo"), "Line 2 .* more cells"),
        (TABLE.replace("São", '"São'), "quotation mark"),
    ],
)
def test_an_ambiguous_table_is_refused(text, message, tmp_path):
    (tmp_path / "participants.tsv").write_text(text, encoding="utf-8")
    with pytest.raises(BadDataError, match=message):
        read_participants(tmp_path / "participants.tsv")
