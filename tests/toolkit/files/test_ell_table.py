import gzip

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from purecl_nb.toolkit.files.table import read_table

VALUES = np.array([[2, 3, 4, 5], [1.5, 2.25e-3, 1e-120, 0], [-0.5, 7, 1250.5, 3e-7]])


@settings(derandomize=True, database=None, deadline=None, max_examples=150)
@given(
    marks=st.sampled_from([" .", "\t.", ",.", ", .", ";.", ";,", "\t,", " ,"]),
    exponent=st.sampled_from("eEdD"),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"]),
    title=st.sampled_from(["", "Spectra in µK²", "# v1.2", "2018 best fit", "a b c"]),
    comment=st.sampled_from(["", "#", "# "]),
    quote=st.sampled_from(["", '"']),
    final=st.booleans(),
    store=st.sampled_from([bytes, gzip.compress]),
)
def test_spelling_does_not_matter(
    tmp_path_factory,
    marks,
    exponent,
    newline,
    encoding,
    title,
    comment,
    quote,
    final,
    store,
):
    separator, point = marks[:-1], marks[-1]
    spelling = str.maketrans(".e", point + exponent)
    rows = [[f"{quote}{v:.6e}{quote}".translate(spelling) for v in r] for r in VALUES.T]
    heading = comment + separator.join(["ell", "D_l^EE [uK^2]", "ClBB"])
    text = newline.join([title, heading, *map(separator.join, rows)]) + final * newline
    path = tmp_path_factory.getbasetemp() / "spelling.txt"
    path.write_bytes(store(text.encode(encoding)))
    table = read_table(path)
    assert np.array_equal(table.values, VALUES)
    assert (table.first_ell, table.find("EE"), table.find("BB")) == (2, 1, 2)


def test_fortran_drops_the_e_of_long_exponents(tmp_path):
    (tmp_path / "t").write_text("0.1-100\n0.2D+01\n-3.-101\n")
    assert read_table(tmp_path / "t").values.tolist() == [[1e-101, 2, -3e-101]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no rows"),
        ("<html>\n", "no rows"),
        ("2 1.5\n", "fewer than three"),
        ("2 1.5\n3 1.5\n4\n", "line 3 has 1 values"),
        ("2 1.5\n3 ****\n4 1.5\n", "line 2: '\\*+' is not a number"),
        ("0,n/a\n1,1.5\n2,1.5\n3,1.5\n", "line 1: 'n/a'"),
        ("n/a,0.1250\n81,0.2500\n82,0.5000\n", "line 1: 'n/a'"),
        ("l,b\nn/a,1\n1,1\n2,1\n3,1\n", "line 2: 'n/a'"),
        ("1.0\n#N/A\n0.9\n0.8\n", "line 2: '#N/A'"),
        ("2 1.5 x\n3 1.5 1\n4 1.5 1\n", "line 1: 'x'"),
        ("2 1.5E-07\n3 1.5E-07\n4 1.5E-0", "line 3 stops inside a number"),
        ("2 1.5\n3 1.5\n5 1.5\n", "l = 5 follows l = 3"),
        ("30 1.5\n31 1.5\n32 1.5\n", "starts at l = 30"),
        ("\0\1\2", "nor text"),
    ],
)
def test_bad_tables(text, cause, tmp_path):
    (tmp_path / "t").write_text(text)
    with pytest.raises(ValueError, match=cause):
        read_table(tmp_path / "t")


@pytest.mark.parametrize("place", [0, 1, 3])
@pytest.mark.parametrize("word", ["lensed", "f090", '"best fit"'])
def test_a_column_of_labels_is_passed_over(place, word, tmp_path):
    rows = [["l", "EE", "BB"], *VALUES.T.astype(str).tolist()]
    for row in rows:
        row.insert(place, "model" if row is rows[0] else word)
    (tmp_path / "t").write_text("".join(",".join(row) + "\n" for row in rows))
    table = read_table(tmp_path / "t")
    assert table.first_ell == 2
    assert table.value_columns == [table.find("EE"), table.find("BB")]
    assert np.array_equal(table.values[table.value_columns], VALUES[1:])
