"""Time in tables, as loggers write it and as spreadsheets save it again."""

from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import DATA

import heatmix
from heatmix.problem.problem import model_of
from heatmix.tables.file import TableFile

TIMES, VALUES = [0, 30, 60, 90], [20.5, 21.5, 23.25, 26]
CLOCKS = ["23:59:00", "23:59:30", "00:00:00", "00:00:30"]
STEEL = {"capacity": 3.6e6, "conductivity": 45}
BAR = {"box": [[0, 0.02]], "horizon": 90, "initial": 20, "walls": {"rest": "insulated"}}


def rows(head, line, *columns):
    """A table whose lines are given a row's number n, its value v, and the columns' cells."""
    cells = zip(VALUES, *columns, strict=True)
    return head + "".join(f"\n{line.format(*c, n=n, v=v)}" for n, (v, *c) in enumerate(cells, 1))


def stamped(head, line, start=datetime(2025, 3, 4, 23, 59)):
    return rows(head, line, [start + timedelta(seconds=t) for t in TIMES])


def problem(text, names=("a",), body=STEEL, **keys):
    table = TableFile("log.csv", text) if isinstance(text, str) else text
    sensors = dict.fromkeys(names, 0.005)
    keys |= {"table": table, "sensors": sensors, "find": "q", "regularisation": 1e-10}
    return heatmix.Problem(**BAR | body, heaters={"q": {"boundary": "x_min"}}, measurements=keys)


def read(text, *args, **keys):
    model = model_of(problem(text, *args, **keys))
    (readings,) = model.outputs
    return readings.times.tolist(), readings.values[:, 0].tolist(), " ".join(model.notes)


def function(text, **keys):
    source = {"table": TableFile("log.csv", text)} | keys
    return heatmix.Problem(**BAR | STEEL, source=source, region=[0, 0.02], epsilon=1)


HOBO = stamped(
    '"Plot Title: bar"\n"#","Date Time, GMT-05:00","Temp, °C (LGR S/N: 7, SEN S/N: 7, LBL: a)",'
    '"Stopped (LGR S/N: 7)"',
    "{n},{0:%m/%d/%y %I:%M:%S %p},{v},",
) + ("\n5,03/05/25 12:00:41 AM,,Logged")
IBUTTON = (
    "1-Wire/iButton Part Number: DS1922L\nMission Start:  Tue Mar 04 23:59:00 CET 2025\n"
    "Sample Rate:  Every 30 second(s)\nHigh Alarm:  80,5 °C\n\nDate/Time,Unit,Value"
)
ARTISAN = "Date:04.03.2025\tUnit:C\tCHARGE:00:30\tDROP:\tTime:10:00\nTime1\tTime2\ta\tBT\tEvent"
ROAST = rows(
    ARTISAN, "{0}\t{1}\t{v}\t-1\t", ["00:00", "00:30", "01:00", "01:30"], ["", "00:00", "00:30", ""]
)
LABVIEW = (
    "LabVIEW Measurement\t\nWriter_Version\t2\nX_Columns\tNo\nTime\t10:00:00,5\n***End_of_Header***"
    "\nSamples\t4\t\nX0\t0,0E+0\t\nDelta_X\t30,000000\t\n***End_of_Header***\t\nX_Value\ta\tComment"
)
LOGS = {
    "hobo": HOBO,
    "hobo connect": stamped("#,Date-Time (EST),a   (°C)", "{n},{0:%m/%d/%Y %H:%M:%S},{v}"),
    "hobo in two columns": stamped(
        '"#","Date","Time, GMT+01:00","a, °C"', "{n},{0:%y-%m-%d},{0:%H:%M:%S}.0,{v}"
    ),
    "campbell": stamped(
        '"TOA5","bar","CR6","12","Std.9","CPU:bar.CR6","4711","Fast"\n"TIMESTAMP","RECORD","a"\n'
        '"TS","RN","Deg C"\n"","","Smp"',
        '"{0}",{n},{v}',
    ),
    "picolog": rows('"","a Ave. (C)","a Max. (C)"', '"{0}","{v}","99"', CLOCKS),
    "picolog with a zone": stamped('"","a Last (C)"', '"{0:%Y-%m-%dT%H:%M:%S}-07:00","{v}"'),
    "stamps last": rows("b,a,", "1,{v},{0}", CLOCKS),
    "artisan": ROAST,
    "artisan saved again": rows(
        ARTISAN, "{0}:00\t\t{v}\t1\t", ["00:00", "00:30", "01:00", "01:30"]
    ),
    "labview": rows(LABVIEW, "\t{v}").replace(".", ","),
    "epoch": rows("time,a", "{0},{v}", [1741946340 + t for t in TIMES]),
    "epoch in ms": rows("a,time", "{v},{0}", [1741946340250 + 1000 * t for t in TIMES]),
    "serial days": rows("#,Date Time,a", "{n},{0:.10f},{v}", [45730.5 + t / 86400 for t in TIMES]),
    "serial days in two": rows("Date;Time;a", "45730;{0};{v}", [0.5 + t / 86400 for t in TIMES]),
    "compact": stamped("time,a", "{0:%Y%m%d%H%M%S},{v}"),
    "summer time": rows(
        "time,a",
        "2025-03-30T{0},{v}",
        ["01:59:00+01:00", "01:59:30+0100", "03:00:00+02:00", "01:00:30Z"],
    ),
    "midnight with no clock": stamped("t,a", "{0},{v}").replace(" 00:00:00", ""),
    "minutes that come round": rows("t,a", "{0}.0,{v}", ["59:00", "59:30", "00:00", "00:30"]),
    "form in the heading": rows("Time (mm:ss),a", "{0},{v}", ["0:00", "0:30", "1:00", "1:30"]),
    "counter": rows("Sample,Elapsed (s),a", "{n},{0},{v}", TIMES),
    "pandas": rows(",T,t,a", "{n},5,{0},{v}", TIMES),
    "text first": rows("Run,7\nprobe,a,time\n,°C,s", "K1,{v},{0}", TIMES),
    "dated title": rows("04.03.2025;Run 7\nt;a", "{0};{v}", TIMES),
    "spaces": rows("# time (s)   a (°C)", "  {0}   {v}", TIMES),
    "spaces and commas": rows("time a", "{0},0 {v}", TIMES).replace(".", ","),
    "spaces and stamps": stamped("Date Time a", "{0:%m/%d/%Y %I:%M:%S %p} {v}"),
}


@pytest.mark.parametrize("name", LOGS)
def test_log_is_read_as_it_is(name):
    assert read(LOGS[name]) == (TIMES, VALUES, "")
    source = model_of(function(LOGS[name], column="a")).equation.source
    assert source([], np.array([0, 45, 90])).tolist() == [20.5, 22.375, 26]


@pytest.mark.parametrize("line", ["{0:%d/%m/%y %I:%M:%S %p},C,{v}", "{0:%m/%d/%y, %X},C,{v}"])
@pytest.mark.parametrize("mark", ".,")
def test_ibutton_is_read_with_its_unquoted_commas(line, mark):
    assert read(stamped(IBUTTON, line).replace(".", mark), ["value"]) == (TIMES, VALUES, "")


@settings(derandomize=True, deadline=None, max_examples=150)
@given(
    st.dates(datetime(1990, 1, 1).date(), datetime(2060, 1, 1).date()),
    st.integers(86300, 86400) | st.integers(0, 86399),
    st.sampled_from(
        ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%y", "%d/%m/%y", "%y/%m/%d", "%d-%b-%y", "%a, %B %d, %Y"]
    ),
    st.sampled_from(["%H:%M:%S", "%I:%M:%S %p", "%H:%M:%S.%f", "%H:%M:%S,%f", "%X UTC"]),
    st.sampled_from([" ", ";"]),
)
def test_any_spelling_of_a_stamp_gives_the_same_times(day, second, date, clock, between):
    start = datetime(day.year, day.month, day.day) + timedelta(seconds=second + 0.25)
    text = stamped(f"a;date{between}time", f"{{v}};{{0:{date}{between}{clock}}}", start)
    assert read(text) == (TIMES, VALUES, "")


@pytest.mark.parametrize(
    ("cells", "forms"),
    [
        (["0:00", "0:01", "0:02", "0:03"], {"hh:mm": 180, "mm:ss": 3}),
        ([f"01/0{n}/2025" for n in (1, 2, 3, 4)], {"mdy": 3 * 86400, "dmy": 90 * 86400}),
    ],
)
def test_form_that_the_file_does_not_tell_is_asked_for(cells, forms):
    text = rows("time,a", "{0},{v}", cells)
    with pytest.raises(heatmix.InputError, match="add time_format"):
        read(text)
    for form, end in forms.items():
        assert read(text, body=STEEL | {"horizon": end}, time_format=form)[0][-1] == end


@pytest.mark.parametrize(
    ("text", "keys", "times"),
    [
        (HOBO, {"start": "03/04/25 11:59:30 PM"}, [0, 30, 60]),
        (HOBO, {"start": datetime(2025, 3, 4, 23, 58, 50)}, [10, 40, 70]),
        (HOBO, {"start": "00:00:00"}, [0, 30]),
        (LOGS["picolog"], {"start": "00:00:10"}, [20]),
        (LOGS["picolog with a zone"], {"start": "2025-03-05T07:00:00Z"}, [0, 30]),
        (LOGS["epoch in ms"], {"start": 1741946400250}, [0, 30]),
        (LOGS["epoch"], {"start": "2025-03-14 10:00:00"}, [0, 30]),
        (ROAST, {"time": "Time2"}, [0, 30]),
        (rows("t,a", "{n},{v}"), {"start": 2, "time_unit": "MIN"}, [0, 60]),
    ],
)
def test_keys_set_the_time_and_what_is_left_out_is_told(text, keys, times):
    found, _, notes = read(text, **keys)
    assert found == times
    assert "left out" in notes


@pytest.mark.parametrize("head", ["Time (min),a", "t_min,a", "Minutes,a", "time,a\n[min],[°C]"])
def test_unit_in_a_heading_is_converted_only_in_si_units_and_never_in_silence(head):
    text, minutes = rows(head, "{0},{v}", [0, 0.5, 1, 1.5]), [0, 0.5, 1, 1.5]
    for body, times, verdict in (
        (STEEL, TIMES, "is converted"),
        (STEEL | {"horizon": 1.5}, minutes, "not converted"),
        ({"diffusion": 1}, minutes, "not converted"),
    ):
        found, _, notes = read(text, body=body)
        assert (found, verdict in notes, "time_unit" in notes) == (times, True, True)
    assert read(text, body={"diffusion": 1}, time_unit="min") == (TIMES, VALUES, "")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (stamped("t,a", "{0:%Y-%m-%d %H:%M},{v}"), "dropped the seconds"),
        (stamped("t,a", "{0:%Y-%m-%d},{v}"), "dropped the seconds or the clock"),
        (rows("t,a", "1.74195E+09,{v}"), "3 of its 4 times repeat"),
        (rows("a,Time", "{v},day 3 {n}h"), "row 2, column B .Time."),
        (rows("t,a", "{0},{v}", CLOCKS[::-1]), "does not come after"),
        (rows("Date,a", "45730.4{0},{v}", [1, 1, 2, 3]), "1 of its 4 times repeat"),
        (rows("Record,a", "{n},{v}"), "'Record' counts rows"),
        (rows("t,a", "{0},{v}", ["12:59:00", "12:59:30", "1:00:00", "1:00:30"]), "come after"),
        (HOBO.replace("03/04/25 11:59:00", "03/04/25 11:69:00"), "row 3, column B.*not a date"),
        (stamped("t,a", "{0},{v}").replace("-04 23:59:00", "-34 23:59:00"), "row 2, column A"),
        (rows("Date,Time,a", "2025-03-04,{0},{v}", [958, 959, 1000, 1001]), "'958' is not a date"),
        (rows("t,a", "{0},{v}", [45730.5 + t / 86400 for t in TIMES]), 'time_unit.*"d"'),
        (LOGS["labview"] + "\nX0\t500\nX_Value\ta\n\t3", "one header only"),
    ],
)
def test_time_that_would_be_misread_is_refused(text, message):
    with pytest.raises(heatmix.InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (rows("t,a", "10:00:0{0},{v}", [0, 0, 1, 1]), "if they were rounded"),
        (stamped("t,a", "{0},{v}").replace("03-05", "04-04"), "days and months were swapped"),
        (rows(",a", "{n},{v}"), "may only count rows"),
        (rows("t,a", "{0},{v}", [t / 86400 for t in TIMES]), "run only from"),
        (rows("t,a", "2025-03-04 10:0{0},{v}", [0, 1, 3, 4]), "if the seconds were dropped"),
        (rows("Čas,a,Motor time", "{0},{v},{0}", TIMES), "'Motor time' is taken as time"),
    ],
)
def test_doubtful_time_gets_a_warning(text, note):
    assert note in read(text)[2]


@pytest.mark.parametrize(
    "mark", ["+9.9E+37", "-9.90000000E+37", "-7999", "-9999.0", "-888.88", "OL", "+OVER"]
)
def test_mark_of_a_logger_is_no_reading(mark):
    text = rows("t,a", "{0},{v}", TIMES).replace("21.5", mark)
    times, values, notes = read(text)
    assert (times, values) == ([0, 60, 90], [20.5, 23.25, 26])
    assert f"row 3, column B (a): {mark} is a logger's mark" in notes
    model = model_of(function(text))
    assert model.equation.source([], 30.0) == 21.875
    assert "bridged" in model.notes[0]


@pytest.mark.parametrize("gap", ["", "NAN"])
def test_first_row_is_the_start_though_it_has_no_reading(gap):
    assert read(stamped("t,a", "{0},{v}").replace("20.5", gap))[0] == [30, 60, 90]


def test_mark_among_like_values_is_a_reading():
    values = [-7000, -7999, -9900, -9999]
    assert read(rows("t,a", "{0},{1}", TIMES, values)) == (TIMES, values, "")


def test_sensor_with_no_reading_is_named_in_the_result():
    with pytest.warns(heatmix.HeatmixWarning, match="sensor BT has no reading at all"):
        solution = heatmix.reconstruct(problem(ROAST.replace("-1", ""), ["a", "BT"]), tolerance=0.1)
    assert "sensor BT" in solution.warnings[0]
    assert "sensor BT has no reading" in read(ROAST, ["a", "BT"])[2]


def test_sensor_that_never_changes_is_named():
    table = "t,a" + "".join(f"\n{t},3276.7" for t in range(12))
    assert "sensor a reads 3276.7 throughout" in read(table)[2]


def test_time_given_twice_is_a_jump():
    flux = {"table": TableFile("q.csv", "t,q\n0,7\n0,0\n100,0\n100,2\n105,2\n105,0\n1e3,0\n1e3,7")}
    walls = {"x_min": {"flux": flux}, "rest": "insulated"}
    keys = {"box": [0, 1], "horizon": 1000, "conductivity": 1, "initial": 0, "walls": walls}
    solution = heatmix.solve(heatmix.Problem(**keys, region=[0, 1], epsilon=1, weight="uniform"))
    assert solution.free_final_norm == pytest.approx(2 * 5, rel=1e-6)
    with pytest.raises(heatmix.InputError, match="row 5.*three times"):
        function("t,q\n0,0\n5,1\n5,2\n5,3\n90,0")


def test_wide_table_is_read_and_its_error_is_short():
    names = ";".join(f"c{i} [K]" for i in range(30_000))
    text = f"t;{names}\n" + "".join(f"{t}" + ";1,234" * 30_000 + "\n" for t in (0, 90))
    assert read(text, [f"c{i}" for i in range(0, 30_000, 10)]) == ([0, 90], [1.234] * 2, "")
    with pytest.raises(heatmix.InputError, match="'c29 \\[K\\]' and 29,970 more$"):
        read(text)


@pytest.mark.slow
def test_saved_solution_keeps_the_times_that_it_was_solved_with(tmp_path):
    """The file of version 2 was solved with the row counter as time, and -9999 as a reading."""
    old = heatmix.load_solution(DATA / "version-2-counter.npz")
    old.save(tmp_path / "old")
    for solution in (old, heatmix.load_solution(tmp_path / "old")):
        (readings,) = model_of(solution.problem).outputs
        assert readings.times.tolist() == [1, 2, 3]
        assert readings.values[:, 0].tolist() == [20.5, -9999, 23.25]
    new = heatmix.reconstruct(problem(HOBO, start=datetime(2025, 3, 4, 23, 59)), tolerance=0.1)
    new.save(tmp_path / "new")
    reopened = heatmix.load_solution(tmp_path / "new").problem
    assert (reopened, model_of(reopened).outputs[0].times.tolist()) == (new.problem, TIMES)
