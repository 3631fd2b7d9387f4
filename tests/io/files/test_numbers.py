import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from bids_sparsefod.errors import BadDataError, SparseFODError
from bids_sparsefod.io.files.numbers import read_numbers

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "cp1252"]
tables = arrays(float, st.tuples(st.integers(1, 8), st.integers(3, 8)), elements=st.floats(-0.99, 0.99))


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("numbers") / "table.bvec"

    def read(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_numbers(path)

    return read


@settings(max_examples=150)
@given(
    table=tables,
    separator=st.sampled_from([" ", "   ", "\t", ",", ", ", ";", " ; ", "\N{NO-BREAK SPACE}"]),
    form=st.sampled_from(["{:.8f}", "{:+.8f}", "{:.8e}", "{:.8E}", "{:.9g}", '"{:.8f}"']),
    line_end=st.sampled_from(["\n", "\r\n", "\r", " \n\n", " # note\n"]),
    heading=st.sampled_from(["", "\n\n", "# créé 1, 2; 3\n", "% MATLAB\n"]),
    encoding=st.sampled_from(ENCODINGS),
    terminated=st.booleans(),
)
def test_every_way_of_writing_a_table_reads_the_same(
    read, table, separator, form, line_end, heading, encoding, terminated
):
    text = heading + line_end.join(separator.join(map(form.format, row)) for row in table) + line_end * terminated
    np.testing.assert_allclose(read(text.encode(encoding)), table, atol=1e-8)


@given(table=tables, separator=st.sampled_from([" ", "\t", ";"]), column=st.booleans())
def test_decimal_commas_are_read_when_they_cannot_be_separators(read, table, separator, column):
    table = table.reshape(-1, 1) if column else table
    text = "\n".join(separator.join(f"{value:.6f}".replace(".", ",") for value in row) for row in table)
    np.testing.assert_allclose(read(text), table, atol=1e-6)


@settings(max_examples=200)
@given(st.binary(max_size=40) | st.text("0123456789.,;-e #\t\n", max_size=30))
def test_any_content_gives_a_table_or_a_message_with_the_file(read, content):
    try:
        assert read(content).ndim == 2
    except SparseFODError as error:
        assert "table.bvec" in str(error)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0,100,200", [[0, 100, 200]]),
        ("0,1000,1000,\n", [[0, 1000, 1000]]),
        ("0,1000, 1000 ,2000", [[0, 1000, 1000, 2000]]),
        ("0,5 1000 1000", [[0.5, 1000, 1000]]),
        ("0,5\n1000\n", [[0.5], [1000]]),
        ("1,000 0,000 -0,707", [[1, 0, -0.707]]),
        ("1.000 0 -1.000", [[1, 0, -1]]),
        ("sep=;\n1;2\n;\n", [[1, 2]]),
        ("# créé\r0 1".encode("mac-roman"), [[0, 1]]),
        ("[0. 1000. .5]", [[0, 1000, 0.5]]),
        ("\N{MINUS SIGN}1 n/a -NaN\x1a", [[-1, np.nan, np.nan]]),
    ],
)
def test_unusual_forms(read, text, expected):
    np.testing.assert_array_equal(read(text), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "holds no numbers"),
        ("# nothing\n", "holds no numbers"),
        ("x y z\n1 0 0", "line 1: 'x' is not a number"),
        ("0\n#DIV/0!", "'#DIV/0!' is not a number"),
        ("0 1_000", "'1_000' is not a number"),
        ("0 1,000.5", "'1,000.5' is not a number"),
        ("0 500 1,000 2,000", "'1,000' is ambiguous"),
        ("0\n500\n1.000", "line 3: '1.000' is ambiguous"),
        ("0 100,000 50,000", "'50,000' is ambiguous"),
        ("1,,2", "a value is missing"),
        ("1 2 3\n\n1 2", "line 1 has 3 values but line 3 has 2"),
        (b"\x1f\x8b\x08\x00\x00\x00", "not a small text file"),
    ],
)
def test_doubtful_forms_are_refused_with_their_cause(read, text, message):
    with pytest.raises(BadDataError, match=message):
        read(text)


def test_a_b_value_rounded_to_six_digits_is_not_taken_for_thousands(read):
    np.testing.assert_array_equal(read("0 1000 999.999"), [[0, 1000, 999.999]])
