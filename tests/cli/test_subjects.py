"""``sparsefod subjects``: lists as people write and save them."""

import pytest

from bids_sparsefod.cli.tools import main

LINES = "sub-01\nsub-02\nsub-03\n"


@pytest.fixture
def read(tmp_path, capsys):
    for folder in ("sub-01/dwi", "sub-02/ses-a/dwi", "sourcedata/sub-03/dwi", "sub-04/anat", "sub-34/dwi"):
        (tmp_path / folder).mkdir(parents=True)

    def read(content):
        (tmp_path / "list.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
        return main(["subjects", str(tmp_path), str(tmp_path / "list.txt")]), *capsys.readouterr()

    return read


@pytest.mark.parametrize(
    "content",
    [
        "01 02 03\n",
        "03, sub-01;02",
        "01 02\n03\n01",
        LINES.encode("utf-8-sig"),
        LINES.encode("utf-16"),
        LINES.replace("\n", "\r"),
        f"# controls\n{LINES}# sub-34 moved\n",
        "01  # not 34\n02\n\n03",
        f"Subject ID\n{LINES}",
        "study/sub-01/  study/sub-02/\nstudy/sub-03/  study/sub-01/\n",
        "participant_id\tage\nsub-01\t34\nsub-02\t28\nsub-03\t41\n",
        "age\tparticipant_id\n34\t01\n\t02\n41\t03\n",
        'My study\nsite,participant_id\n"Oslo, west",sub-01\nBern,"sub-02"\n,\nBern,sub-03\n',
        "age,participant_id\n#N/A,01\n#DIV/0!,02\n41,03\n#52,34\n",
        "participant_id age\n01 34\n02 28\n03 41\n",
        "sub-01\t34\nsub-02\t28\nsub-03\t41\n",
        "01 control\n02 patient, moved\n03 control\n",
    ],
)
def test_every_form_gives_the_same_subjects(read, content):
    assert read(content) == (0, "01\n02\n03\n", "")


def test_a_subject_without_diffusion_is_left_out_with_a_warning(read):
    code, printed, warned = read("01 04")
    assert (code, printed) == (0, "01\n") and "participant 04" in warned


@pytest.mark.parametrize(
    ("content", "code", "words"),
    [
        ("01\n2\n", 18, "'2' (line 2)"),
        ("Controls\n01\n", 18, "'Controls' (line 1)"),
        ("participant_id\tage\nsub-01\t3\n\t34\n", 18, "'' (line 3)"),
        ("Control subjects\n01 02\n", 65, "several columns"),
        ("# nobody\n", 18, "lists no subject"),
        ("04", 18, "has a dwi folder"),
        ("01\t34\n02\t28\n", 65, "several columns"),
    ],
)
def test_a_doubtful_list_is_refused(read, content, code, words):
    answer, printed, error = read(content)
    assert (answer, printed) == (code, "")
    assert words in error and "list.txt" in error
