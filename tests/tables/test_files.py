import io
from datetime import UTC, datetime

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from kit.sensors import driven, load
from softsense.config.errors import InputError
from softsense.tables.files import LabRow, Spelling, read_data, read_lab
from softsense.tables.writing import write_estimates

MOMENTS = [datetime(2024, 3, day, hour, tzinfo=UTC) for day, hour in ((1, 0), (2, 12), (13, 15))]
TIMES = [int(moment.timestamp()) * 10**6 for moment in MOMENTS]
CLEAN = """\
time,u,y,lab
2024-03-01T00:00:00Z,1.5,-20,
2024-03-02T12:00:00Z,,1234.5,0.25
2024-03-13T15:00:00Z,3,0.002,
"""
HEADER, *ROWS = CLEAN.splitlines()


def dated(spelling):
    rows = (f'"{moment:{spelling}}"{row[20:]}' for moment, row in zip(MOMENTS, ROWS, strict=True))
    return "\n".join([HEADER, *rows])


@pytest.fixture
def read(tmp_path):
    keys = {"tag": "ns=2;s=FI1.PV", "column": "Flow °"}
    config = load(tmp_path, driven(keys, timezone="UTC", sample_time="1h"))

    def read(text, encoding="utf-8", reader=read_data, **spelling):
        (tmp_path / "data.csv").write_bytes(text.encode(encoding))
        return reader(tmp_path / "data.csv", config, Spelling(**spelling))

    return read


def assert_is_the_clean_data(data):
    assert data.times.tolist() == TIMES
    assert_array_equal(data.readings, [[1.5, -20], [np.nan, 1234.5], [3, 0.002]])
    assert data.lab == [LabRow("lab", 0.25, TIMES[1], None)]


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
        CLEAN.replace("1234.5", '"1,234.5"').replace("-20", "\N{MINUS SIGN}20"),
        CLEAN.replace("Z,,", "Z,I/O Timeout,").replace("-20,", "-20,#DIV/0!"),
        CLEAN.replace("\n", ",,\n,,,\n\n"),
        CLEAN.replace(",\n", "\n"),
        CLEAN.replace("time,u,y", "When, U ,Y"),
        CLEAN.replace(",u,", ",fi1.pv,"),
        "Unit 4, exported on time\n\n" + CLEAN,
        "\n".join([HEADER, ",m3/h,°C,%", *ROWS, "# the end"]),
        "\n".join([HEADER, *reversed(ROWS)]),
        CLEAN.replace("time", "Date,Time").replace("T0", ",0").replace("T1", ",1").replace("Z", ""),
        dated("%Y-%m-%d %H:%M"),
        dated("%Y/%m/%d %H:%M:%S UTC"),
        dated("%d.%m.%Y %H:%M"),
        dated("%d/%m/%Y %H:%M"),
        dated("%m/%d/%Y %I:%M:%S %p"),
        dated("%d-%b-%y %H:%M:%S"),
        dated("%B %d, %Y %H:%M"),
    ],
)
def test_file_as_people_save_it_reads_as_the_clean_one(read, text):
    assert_is_the_clean_data(read(text))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_any_common_encoding_reads_as_the_clean_one(read, encoding):
    assert_is_the_clean_data(read(CLEAN.replace(",u,", ",Flow °,"), encoding))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace(",u,", ",v,"), ":1: has no column for u"),
        (CLEAN.replace(",lab", ",y"), ":1: columns 3 and 4 are both 'y'"),
        (CLEAN.replace("0.25", "<0.01"), ":3: column 'lab': '<0.01' is not a plain number"),
        (CLEAN.replace("1234.5", "1.2.3"), ":3: column 'y': '1.2.3'"),
        (CLEAN.replace("1234.5", "1234,5"), ":3: has 5 cells"),
        (CLEAN.replace("1234.5", '"1234,5"'), ":3: .* with a decimal point"),
        (CLEAN.replace("1234.5", '"1234.5'), ":3: is not valid CSV"),
        (CLEAN.replace("03-02", "02-30"), ":3: column 'time': .* is not an ISO 8601 time"),
        (CLEAN.replace("2024-03-02T12:00:00Z", ""), ":3: column 'time': is empty"),
        (dated("%y-%m-%d %H:%M"), "--date-order"),
        ("time,u,y\n01/02/2024 10:00,1,1", ":2: .*--date-order"),
        ("time;u;y\n0;1,234;1", ":2: .*--decimal"),
        ("time,u,y\n45352.0,1,1\n45352.0417,1,1", "spreadsheet's day numbers"),
        ("time,u,y\n1709251200000,1,1", "not a time in seconds"),
        ("Time (min),u,y\n0,1,1", "neither dates nor plain seconds"),
        ("time,u,y\nmin,kg,K\n0,1,1", "is in min"),
        ("u,y\n1,1\n,\n1,1", ":3: is an empty row"),
        (HEADER, "no rows"),
        ("", "no header"),
        ("PK\x03\x04\x00\x00 and so on, for a workbook", "not a text file"),
    ],
)
def test_fault_or_ambiguity_is_named(read, text, message):
    with pytest.raises(InputError, match=rf"data\.csv.*{message}"):
        read(text)


def test_options_settle_what_is_ambiguous(read):
    assert_is_the_clean_data(read(dated("%y-%m-%d %H:%M"), date_order="ymd"))
    assert read("time;u;y\n0;1,234;1", decimal="comma").readings[0, 0] == 1.234
    assert read("time;u;y\n0;1,234;1", decimal="point").readings[0, 0] == 1234


def test_numeric_time_is_seconds_and_no_time_is_consecutive_samples(read):
    assert read("Time,u,y\n0.5,1,1\n7,1,1").times.tolist() == [500_000, 7_000_000]
    assert read("u,y\n1,1\n1,1").times.tolist() == [0, 3600 * 10**6]


def test_temperature_called_t_is_not_taken_for_the_time(read):
    assert read("T,time,u,y\n300,0,1,1\n301,5,1,1").times.tolist() == [0, 5 * 10**6]
    assert read("T,u,y\n300,1,1\n299,1,1").times.tolist() == [0, 3600 * 10**6]


def test_lab_file_gives_this_sensors_results(read):
    text = (
        "Sampled At;Measurement;Value;Reported At\n"
        "2024-03-01 00:00;LAB;0,5;2024-03-02 12:00\n"
        "2024-03-02 12:00;lab;1;\n"
        "2024-03-02 12:00;pH;7;\n"
    )
    rows, notes = read(text, reader=read_lab)
    assert rows == [LabRow("lab", 0.5, TIMES[0], TIMES[1]), LabRow("lab", 1, TIMES[1], None)]
    assert "1 row for other measurements" in notes[0]
    with pytest.raises(InputError, match=":2: column 'Reported At': is before sampled_at"):
        read(text.replace("03-01", "03-09"), reader=read_lab)
    with pytest.raises(InputError, match="has results for 'pH'"):
        read("sampled_at,measurement,value\n0,pH,7", reader=read_lab)


def test_signal_named_like_another_column_gets_its_own():
    text = io.StringIO()
    write_estimates(text, ["quality"], ["0"], np.array([[0.1]]), np.array([[np.nan]]), ["bad"])
    assert text.getvalue() == "time,quality_,quality__std,quality\n0,0.1,,bad\n"
