import csv
import dataclasses
import io
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import Log

from heatmix import InputError
from heatmix.tables import file
from heatmix.tables.file import TableFile

PLAIN = "time,air,oven\n0,20.5,-1\n0.5,21,2e-3\n10,22.25,3\n"


def table(text):
    return Log(TableFile("log.csv", text))


def read_table(path):
    return Log(file.read_table(path))


def assert_plain(found):
    assert found.times.tolist() == [0, 0.5, 10]
    assert found.column("AIR").tolist() == [20.5, 21, 22.25]
    assert found.column(" Oven").tolist() == [-1, 0.002, 3]


GERMAN = PLAIN.replace(",", ";").replace(".", ",")


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        GERMAN,
        GERMAN.replace(";", "\t"),
        "sep=;\n" + GERMAN,
        '"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1],
        PLAIN.replace(",", ",\t"),
        PLAIN.replace("\n", ",,\n,,,,\n\n"),
        PLAIN.replace("\n", ";\n").replace(",", ";"),
        PLAIN.replace("-", "−").replace("e-", "D-").replace("21", '="21"'),
        "Oven 3; run 7, Monday\n2024\nInterval,5\n\n" + PLAIN,
        "Serial;17;\nChannels;2;\n" + GERMAN + "End of data\n",
        "# made by a script\n# " + PLAIN,
        PLAIN.replace("oven\n", "oven\n# started, at last, by hand\n") + "# rows,3\n",
        PLAIN.replace("oven\n", "oven\ns,°C,W/m²\n"),
        PLAIN.replace("time", "Dauer").replace("oven\n", "oven\n[s],[mV],[l]\n,Avg,Smp\n"),
        PLAIN.replace("time,air,oven", 't (s),"air\n[°C]",oven (K)'),
        PLAIN.replace("\n10", "\ntime,air,oven\n10"),
    ],
)
def test_table_is_the_same_however_it_is_laid_out(text):
    assert_plain(table(text))


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
)
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_table_is_the_same_however_it_is_encoded(tmp_path, encoding, end):
    (tmp_path / "t.csv").write_bytes(
        GERMAN.replace("air", "air [°C]").replace("\n", end).encode(encoding)
    )
    assert_plain(read_table(tmp_path / "t.csv"))


@pytest.mark.parametrize(
    ("name", "page"),
    [("Fühler", "cp1252"), ("Fühler", "cp850"), ("печь", "cp1251"), ("温度", "cp932")],
)
def test_column_is_found_in_the_code_page_of_its_file(tmp_path, name, page):
    (tmp_path / "t.csv").write_bytes(PLAIN.replace("oven", name).encode(page))
    assert read_table(tmp_path / "t.csv").column(name).tolist() == [-1, 0.002, 3]


@settings(derandomize=True, deadline=None)
@given(
    st.dictionaries(st.integers(0, 10**6), st.floats(-1e9, 1e9) | st.none(), min_size=1),
    st.sampled_from(",;\t"),
    st.sampled_from(".,"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.text(',;"\t abc', max_size=8),
)
def test_what_a_csv_writer_writes_is_read_back(readings, separator, mark, quoting, note):
    times = sorted(readings)
    values = [np.nan if readings[t] is None else readings[t] for t in times]
    rows = (
        [*(f"{x:.17g}".replace(".", mark) for x in (t / 16, v)), note]
        for t, v in zip(times, values, strict=True)
    )
    writer = csv.writer(
        text := io.StringIO(), delimiter=separator, quoting=quoting, lineterminator="\n"
    )
    writer.writerows([["t", "value", "note"], [f"-1{mark}5", "0", note], *rows])
    found = table(text.getvalue())
    assert found.times.tolist() == [-1.5, *(t / 16 for t in times)]
    np.testing.assert_array_equal(found.column("value", gaps=True), [0, *values])


@pytest.mark.parametrize("mark", ["", "NaN", "#N/A", "#NV", "---", "n/a", "NULL", "+OVER", "-INF"])
def test_missing_reading_is_a_gap_only_where_gaps_are_allowed(mark):
    found = table(PLAIN.replace("21", mark))
    np.testing.assert_array_equal(found.column("air", gaps=True), [20.5, np.nan, 22.25])
    with pytest.raises(InputError, match=r"log.csv, row 3, column B \(air\)"):
        found.column("air")


@pytest.mark.parametrize(
    "cell", ["2l", "21 °C", "1e999", "#DIV/0!", "1_0", "1 021", "1.021,5", "1,021.5"]
)
def test_bad_cell_is_named_and_harms_no_other_column(cell):
    found = table("sep=;\nTitle\n\n" + GERMAN.replace("21", cell))
    assert found.column("oven").tolist() == [-1, 0.002, 3]
    with pytest.raises(InputError, match=r"log.csv, row 5, column B \(air\)") as refusal:
        found.column("air", gaps=True)
    assert repr(cell) in str(refusal.value)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("t,a\n0,1.234", 1.234),
        ("t;a\n0;1,234", 1.234),
        ("t;a\n0.5;1.234", 1.234),
        ("t\ta\n0\t1,234\n1\t0,123", 1.234),
        ("t;a\n0;1.234", None),
        ("t;a\n0;1.234\n1;2,5", None),
        ("t;a\n0.5;1,234", None),
        ("t\ta\n0\t1,234", None),
        ('t,a\n0,"1,234"\n1,999', None),
    ],
)
def test_three_digits_after_a_mark_are_decimals_only_if_the_table_shows_it(text, value):
    if value:
        assert table(text).column()[0] == value
    else:
        with pytest.raises(InputError, match="row 2, column B.*ambiguous.*write 1234"):
            table(text).column()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN.replace("\n0,", "\nO,"), r"row 2, column A \(time\): 'O' is not a number"),
        (PLAIN.replace("\n0,", "\n,"), "row 2, column A.*empty"),
        (PLAIN.replace("\n0.5", "\n#REF!"), "row 3, column A"),
        (PLAIN + "Mean,21,1\n", "row 5, column A"),
        (PLAIN.replace("\n10", "\n0.4"), "row 4.*does not come after 0.5 in row 3"),
        (PLAIN.replace(".", ","), "row 2, column D.*comma within a number"),
        (PLAIN.replace("2e-3", '"2e-3'), "row 3 opens a quote"),
        ("time,air\n", "no rows"),
        ("time air oven\n0 20 3\n1 21\n", "row 3 has 2 cells.*3 headings"),
        ("", "no rows"),
    ],
)
def test_table_that_would_be_misread_is_refused(text, message):
    with pytest.raises(InputError, match=f"log.csv.*{message}"):
        table(text)


def test_column_is_chosen_by_name_unless_it_is_the_only_one():
    assert table("seconds,T\n0,1\n1,2\n").column().tolist() == [1, 2]
    assert table("0,1\n1,2\n").column("b").tolist() == [1, 2]
    assert table("time,0.01,0.03\n0,1,2\n").column("0.03").tolist() == [2]
    for name in (None, "water", "time"):
        with pytest.raises(InputError, match="log.csv.*its columns are 'air', 'oven'"):
            table(PLAIN).column(name)


def test_columns_of_one_name_are_told_apart_by_their_units():
    found = table("t,air [K],air [°C]\n0,293,20\n")
    assert found.column("Air [°c]")[0] == 20
    with pytest.raises(InputError, match="columns B and C"):
        found.column("air")


def test_file_that_is_no_table_is_named(tmp_path):
    with pytest.raises(InputError, match="t.xlsx: cannot be read"):
        read_table(tmp_path / "t.xlsx")
    (tmp_path / "t.xlsx").write_bytes(b"PK\x03\x04\x14\x00\x06\x00\x08")
    with pytest.raises(InputError, match="t.xlsx.*save it as CSV"):
        read_table(tmp_path / "t.xlsx")


def test_table_is_an_immutable_value():
    first = TableFile("log.csv", PLAIN)
    Log(first).column("air")[0] = 0
    for copy in (first, pickle.loads(pickle.dumps(first)), TableFile("log.csv", first.text)):
        assert_plain(Log(copy))
        assert (copy, hash(copy)) == (first, hash(first))
        assert not Log(copy).times.flags.writeable
    with pytest.raises(dataclasses.FrozenInstanceError):
        first.name = "other"


def test_long_log_is_read_to_its_last_row():
    found = table("t;a\n" + "".join(f"{k};{k},5\n" for k in range(100_000)))
    assert (found.column() - found.times == 0.5).sum() == 100_000
