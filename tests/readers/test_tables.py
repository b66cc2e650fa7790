"""Every row of a text table is in its place, or the user is told."""

import datetime
import gzip
import re
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from fastttkf import InputError
from fastttkf.readers.series import open_series
from tests.readers.test_series import CLEAN, WRITERS

NAN = np.nan


def read(folder, text, columns=None):
    (folder / "y.csv").write_text(text, "utf-8")
    with warnings.catch_warnings(record=True, action="always") as notes:
        return open_series(folder / "y.csv", columns).array(), " ".join(
            str(n.message) for n in notes
        )


@pytest.mark.parametrize(
    ("text", "expected", "note"),
    [
        (
            "a,b\n1.5,2\n#DIV/0!,3\n#VALUE!,4\n2,7\n",
            [[1.5, 2], [NAN, 3], [NAN, 4], [2, 7]],
            "line 3",
        ),
        ("a;b\n#NV;3,5\n#######;4\n2;#WERT!\n", [[NAN, 3.5], [NAN, 4], [2, NAN]], "line 2 has #NV"),
        ("a\n####\n1.5\n#NAME?\n2\n", [[NAN], [1.5], [NAN], [2]], "line 2 has ####"),
        ("a,b\n#n/a,2\n#Div/0!,3\n#Error,4\n", [[NAN, 2], [NAN, 3], [NAN, 4]], "line 3 has #Div"),
        ("a\n1\n#n/a\n#Num!\n4\n", [[1], [NAN], [NAN], [4]], "line 4 has #Num!"),
        ("a\n#Fehler\n1\n", [[1]], "line 2, #Fehler, was taken for a comment"),
        ("#####\n# run 5\n#####\n1.5\n2\n", [[1.5], [2]], None),
        ("# run 5\n#####\n1.5\n", [[1.5]], "line 2 was taken for a rule"),
        ("a,b\n1,2\n########\n# later\n#3,4\n5,6\n", [[1, 2], [5, 6]], None),
        (
            "date,a,b\n2024-03-01,,\n2024-03-02,,\n2024-03-03,1.5,2\n",
            [[NAN] * 2] * 2 + [[1.5, 2]],
            None,
        ),
        ("a\tb\n\t\n1\t2\n", [[NAN, NAN], [1, 2]], None),
        ("a,b\n" + ",\n" * 900 + "1.5,2\n", [[NAN, NAN]] * 900 + [[1.5, 2]], None),
        (",\n1.5,2\n", [[NAN, NAN], [1.5, 2]], "line 1 has only empty cells"),
        ("a\n\n1\n", [[1]], "blank line 2"),
        ("a,b\n1,2\n,\n", [[1, 2]], "empty rows from line 3"),
        ("a,b\nERR,ERR\n1,2\n", [[1, 2]], "line 2 was taken for"),
        ("a,b\n(V),(A)\n1,2\n", [[1, 2]], None),
        ("1.5\n2.5\n3\n7\n", [[1.5], [2.5], [3], [7]], "line 4 is the sum"),
        ("PK1,PK2\n1,2\n3,4\n", [[1, 2], [3, 4]], None),
        ("MATLAB export of today\na b\n1 .\n. 4\n", [[1, NAN], [NAN, 4]], None),
    ],
)
def test_no_row_is_lost_in_silence(tmp_path, text, expected, note):
    table, notes = read(tmp_path, text)
    assert_array_equal(table, expected)
    assert (note in notes) if note else not notes


@pytest.mark.parametrize("fault", ["#DIV/0!", "#######", "#n/a"])
def test_row_that_starts_with_an_error_is_kept_beside_a_column_of_words(tmp_path, fault):
    text = f"a,kind,b\n1,wet,2\n{fault},dry,3\n#was,wet,5\n4,wet,5\n6,dry,7\n"
    assert_array_equal(read(tmp_path, text, ["a", "b"])[0], [[1, 2], [NAN, 3], [4, 5], [6, 7]])


@pytest.mark.parametrize(
    ("times", "note"),
    [
        ("0.0 0.1 0.2 5.0 5.1", "jumps by 48 usual steps at line 5"),
        ("1 2 2 3 4", "repeats at line 4"),
        ("1 2 3 1 2", "goes back at line 5"),
        ("2024-03-01 2024-03-02 2024-03-04 2024-03-05", "jumps by 2 usual steps at line 4"),
        ("10:00:00.5 10:00:01.0 10:00:01.5 10:00:09.0", "jumps by 15 usual steps at line 5"),
        ("2024-01-31 2024-02-29 2024-03-31 2024-04-30", None),
        ("20240228 20240229 20240301 20240302", None),
        ("11/01/2024 12/01/2024 13/01/2024", None),
        ("01/30/2024 01/31/2024 02/01/2024", None),
        ("30-Apr-24 01-May-24 02-May-24", None),
        ("23:58 23:59 00:00 00:01", None),
        ("2024-03-31T01:00+01:00 2024-03-31T03:00+02:00 2024-03-31T04:00+02:00", None),
        ("0.000 0.033 0.067 0.100", None),
    ],
)
def test_times_are_checked_before_they_are_left_out(tmp_path, times, note):
    rows = [f"{time},{k}.5" for k, time in enumerate(times.split())]
    table, notes = read(tmp_path, "\n".join(["time,a", *rows]))
    assert_array_equal(table[:, 0], np.arange(len(rows)) + 0.5)
    assert (note in notes) if note else not notes
    if not note:
        with pytest.raises(InputError, match=r"line \d: the times are in newest-first order"):
            read(tmp_path, "\n".join(["time,a", *rows[::-1]]))


@pytest.mark.parametrize("columns", [None, ["a"]])
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,a\n2024-03-03,1.5\n2024-03-04,2.5\nTotal,4.0\n", "line 4 is a summary"),
        ("date,a\n2024-03-03,1.5\n2024-03-04,2.5\nΣ,4.0\n", "line 4 has 'Σ' for its time"),
        ("date,a\n2024-03-03,-\n2024-03-04,2.5\n2024-03-05,2.5\n", "line 2 is neither"),
        (
            "date,a\n2024-03-03,1.5\n2024-03-04,2.5\n```\n",
            "line 4 has '```' for its time|line 4 has 1",
        ),
        ("a,b\n-,-\n1,2\n3,4\n", "line 2 is neither"),
        ("a,b\n1,2\n#DIV/0!\n3,4\n", "line 3 has 1 cell"),
        ("a,b\n1,2\n#OOPS,3\n3,4\n5,6\n", "line 3: '#OOPS' is not a number"),
        ("# name: a\n# type: matrix\na\n1\n# name: b\n# type: matrix\n2\n", "Octave.*-v7"),
    ],
)
def test_what_is_no_measurement_is_named(tmp_path, text, message, columns):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text, columns)


@pytest.mark.parametrize("name", [*WRITERS, "y.csv"])
def test_any_format_may_be_gzipped(tmp_path, name):
    WRITERS.get(name, lambda path, y: np.savetxt(path, y, delimiter=","))(tmp_path / name, CLEAN)
    packed, path = gzip.compress((tmp_path / name).read_bytes()), tmp_path / f"{name}.gz"
    path.write_bytes(packed)
    assert_array_equal(open_series(path, keys=["y"]).array(), CLEAN)
    path.write_bytes(packed[:-6])
    with pytest.raises(InputError, match="gz: is a damaged gzip file"):
        open_series(path, keys=["y"])


@pytest.mark.slow
@pytest.mark.parametrize("header", [False, True])
@pytest.mark.parametrize("delimiter", [",", ";", " "])
def test_very_long_lines_are_read_whole(tmp_path, rng, delimiter, header):
    table = rng.integers(-999, 999, (2, 60_000)) / 8
    lines = [[f'"x {k}"' for k in range(60_000)]] * header + [list(map(str, row)) for row in table]
    text = "\n".join(map(delimiter.join, lines))
    assert_array_equal(
        read(tmp_path, text.replace(".", "," if delimiter == ";" else "."))[0], table
    )
    with pytest.raises(InputError, match=f"line {2 + header} has 60001 cells"):
        read(tmp_path, text + delimiter + "1")


@pytest.mark.parametrize("gaps", [3, 40_000])
def test_very_long_first_line_may_end_in_gaps(tmp_path, gaps):
    table = np.full((3, 40_000), 1.5)
    table[0, -gaps:] = NAN
    text = "\n".join(",".join(map(str, row)).replace("nan", "") for row in table)
    assert_array_equal(read(tmp_path, text)[0], table)


@st.composite
def written_tables(draw):
    def pick(*options):
        return draw(st.sampled_from(options))

    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    table = rng.normal(0, 50, (draw(st.integers(1, 9)), draw(st.integers(1, 4)))).round(
        pick(0, 2, 4)
    )
    table[rng.random(table.shape) < pick(0, 0.3)] = NAN
    table[: pick(0, 0, 1, 3)], table[-1] = NAN, 1.25
    delimiter, clock = (
        pick(",", ";", "\t", " ", "|"),
        pick(None, "number", "%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y"),
    )
    mark = pick(".", ",") if delimiter in ";\t" else "."
    gaps = ["NaN", "NA", ".", "#N/A", "#DIV/0!", "#NV", "#######"]
    gap = pick(*gaps, *[""] * 3 * (delimiter != " " and (table.shape[1] > 1 or bool(clock))))
    rows = [[gap if x != x else f"{x:.10g}".replace(".", mark) for x in row] for row in table]
    for k, row in enumerate(rows if clock else []):
        day = datetime.date(2024, 1, 29) + datetime.timedelta(k)
        row.insert(0, str(k + 1) if clock == "number" else day.strftime(clock))
    names = ["time"] * bool(clock) + [f"probe{k}" for k in range(table.shape[1])]
    # Without a header, a clock of numbers is data, and 1,25 alone on each line is two numbers.
    needed = clock == "number" or (len(names) == 1 and mark == ",")
    header = [names] * (needed or pick(True, False))
    title = pick([], ["# bench 4, run 2"], ["% log"], ["Pressure log", ""] * bool(header))
    title = [] if rows[0] == ["#######"] and not header else title  # That would be a rule.
    lines = [*title, *(delimiter.join(row) for row in header + rows), *pick([], [""], ["# end"])]
    known = clock != "number" or len(rows) > 1
    return pick("\n", "\r\n").join(lines), table if known else np.column_stack([[1], table])


@pytest.mark.slow
@settings(max_examples=1500)
@given(written_tables())
def test_table_in_any_ordinary_style_keeps_its_rows_or_names_the_line(tmp_path_factory, written):
    try:
        found, refusal = read(tmp_path_factory.getbasetemp(), written[0])[0], None
    except InputError as error:
        refusal = str(error)
    if refusal:
        assert re.search(r"line \d+", refusal)
    else:
        assert_array_equal(found, written[1])
