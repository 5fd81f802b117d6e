"""CSV and JSON Lines, as people save them."""

import numpy as np
import pytest

from queuetune.adapters.client.errors import InputError
from queuetune.adapters.traces.jobs import spool
from queuetune.adapters.traces.reading import Options
from queuetune.adapters.traces.text import stream
from queuetune.adapters.traces.trace import open_trace

CLEAN = "time,class,size\n0,café,1500.5\n1.25,b,2\n3,café,4\n"
ROWS = [(0, "café", 1500.5), (1.25, "b", 2), (3, "café", 4)]


def rows_of(trace):
    return [
        (time, jobs.classes[index], size)
        for jobs in trace.job_chunks()
        for time, index, size in zip(jobs.time, jobs.class_index, jobs.size, strict=True)
    ]


@pytest.fixture
def read(write):
    def read(content, **options):
        with open_trace(str(write(content)), Options(**options)) as trace:
            read.trace = trace
            return rows_of(trace)

    return read


def timed(*times, name="time"):
    rows = zip(times, ROWS, strict=True)
    return f"{name},class,size\n" + "".join(f"{t},{c},{s}\n" for t, (_, c, s) in rows)


SAME = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows-1252": CLEAN.encode("cp1252"),
    "separate accents": CLEAN.replace("é", "e\u0301", 1),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "blanks": CLEAN.replace(",", "   ").replace("\n", " \n "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").replace("1500", "1.500"),
    "thousands": CLEAN.replace("1500.5", '"1,500.5"'),
    "spaces": CLEAN.replace(",", " , "),
    "header": CLEAN.replace("time,class,size", " Arrival Time ,CLASS,Size (bytes)"),
    "no header": CLEAN.removeprefix("time,class,size\n"),
    "title": "Jobs by time of day\nDate,2024-01-01\n\n" + CLEAN,
    "empty rows": CLEAN.replace("2\n", "2\n\n,,\n  \n# note\n") + "\n\nTotal,,1506.5\n",
    "two files joined": CLEAN.replace("2\n", "2\ntime,class,size\n"),
    "more columns": 'size,note,time,class\n1500.5,"a,\nb",0,café\n2,,1.25,b\n4,x,3,café',
    "unsorted": "time,class,size\n3,café,4\n0,café,1500.5\n1.25,b,2\n",
    "unit in the header": timed(0, 1250, 3000, name="time_ms"),
    "unit below the header": timed(0, 1250, 3000).replace("size\n", "size\nms,,bytes\n"),
    "epoch s": timed(1700000000.1, 1700000001.35, 1700000003.1),
    "epoch ms": timed(1700000000100, 1700000001350, 1700000003100),
    "epoch ns": timed(*(n * 10**6 for n in (1700000000100, 1700000001350, 1700000003100))),
    "iso": timed("2024-01-31T23:59:59Z", "2024-02-01T01:00:00.25+01:00", "2024-02-01 00:00:02"),
    "day first": timed("31/01/2024 23:59:59", "1/2/2024 0:00:00.25", "01/02/2024 00:00:02"),
    "month first": timed("1/31/24 11:59:59 PM", "2/1/24 12:00:00.25 AM", "2/1/24 12:00:02 AM"),
    "month names": timed("31 Jan 2024 23:59:59", "1-Feb-2024 00:00:00.25", "Feb 1 2024 0:00:02"),
    "day in its own column": "date,time,class,size\n2024-01-31,23:59:59,café,1500.5\n"
    "2024-02-01,00:00:00.25,b,2\n2024-02-01,00:00:02,café,4\n",
    "start and end": "arrival,start,end,class\n0,1,1501.5,café\n1.25,5,7,b\n3,3,7,café\n",
    "json lines": '{"time":0,"class":"café","size":1500.5,"tags":[1]}\n\n'
    '{"size":"2","time":1.25,"class":"b"}\n{"time":3,"class":"caf\\u00e9","size":4}',
    "json array": '[{"time":0,"class":"café","size":1500.5},\n'
    '{"time":1.25,"class":"b","size":2},{"time":3,"class":"café","size":4}]',
}


@pytest.mark.parametrize("name", SAME)
def test_reads_as_the_clean_file(read, name):
    assert read(SAME[name]) == ROWS


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "empty"),
        ("time,class,size\n", "no rows"),
        ("when,size\n1,2\n", "'when', 'size': use --time-column"),
        (CLEAN.replace("1.25", "soon"), "line 3: bad time: 'soon'"),
        (CLEAN.replace("1.25", "#DIV/0!"), "line 3: bad time"),
        (CLEAN.replace("1.25", "inf"), "line 3: bad time"),
        (CLEAN.replace(",2\n", ",-2\n"), "line 3: bad size"),
        (CLEAN.replace(",2\n", ",NaN\n"), "line 3: bad size"),
        (CLEAN.replace("1.25", "1,25"), "line 3: more fields"),
        (CLEAN.replace(",b,", ',"b,'), "line 3: a quote"),
        (CLEAN.replace(",b,", ",b\x1b,"), "line 3: the class holds a control character"),
        ("time,event\n1,arrival\n2,left\n", "line 3: bad event"),
        ('{"time": 1}\n{"time": \n', "line 2: not valid JSON"),
        (timed("01/02/2024 10:00", "02/02/2024 10:00", "03/02/2024 10:00"), "--date-order"),
        ("time;size\n1;1,500\n2;2,250\n", "--decimal"),
        ("time,class\n" + "".join(f"{n},c{n}\n" for n in range(300)), "--class-column"),
        (bytes(range(256)) * 10, "not text"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_a_bad_file_is_refused_with_its_place_and_cure(read, content, words):
    with pytest.raises(InputError, match=f"trace.csv: .*{words}"):
        read(content)


def test_flags_settle_what_cannot_be_guessed(read):
    content = "wann;wer;was\n01/02/2024 10:00;я;1,500\n02/02/2024 10:00;я;2\n".encode("cp1251")
    columns = {"time_column": "wann", "class_column": "2", "size_column": "WAS"}
    rows = read(content, **columns, date_order="dmy", decimal="comma", encoding="cp1251")
    assert rows == [(0, "я", 1.5), (86400, "я", 2)]


def test_a_stray_byte_or_a_cut_character_does_not_change_the_encoding(read, monkeypatch):
    monkeypatch.setattr(stream, "BLOCK", CLEAN.encode().rindex("é".encode()) + 1)
    assert read(CLEAN) == ROWS
    assert "encoding" not in read.trace.notes.warnings
    assert read(CLEAN.encode() + b"4,b\xff,1\n")[:3] == ROWS
    assert "--encoding" in read.trace.notes.warnings["encoding"]
    assert read(CLEAN.encode("utf-8-sig"), encoding="UTF8") == ROWS


def test_local_times_cross_a_change_to_summer_time(read):
    assert read("time\n2024-03-31 01:30\n2024-03-31 03:30\n", zone="Europe/Berlin")[1][0] == 3600


def test_skipped_lines_and_missing_sizes_are_told(read):
    rows = read("time,size\n0,2\nx,1\n1,\n2,4\n", skip_bad=True)
    assert rows == [(0, "default", 2), (1, "default", 3), (2, "default", 4)]
    assert "line 3: bad time: 'x'" in read.trace.notes.warnings["skipped"]
    assert "1 of 3 jobs have no size; each gets 3" in read.trace.notes.warnings["size"]


def test_a_long_shuffled_file_is_merged_in_order_and_keeps_its_ties(read, monkeypatch):
    monkeypatch.setattr(stream, "BLOCK", 3000)
    monkeypatch.setattr(spool, "CHUNK", 1024)
    times = np.random.default_rng(1).integers(0, 500, 5000).tolist()
    content = "time,size\r\n" + "".join(f"{time},{n}\r\n" for n, time in enumerate(times))
    assert [(t, n) for t, _, n in read(content, exact_times=True)] == sorted(
        (t, n) for n, t in enumerate(times)
    )
    with pytest.raises(InputError, match="line 5002"):
        read(content + "x,1\r\n")


@pytest.mark.parametrize("classes", [3, 20])
def test_classes_that_appear_in_later_blocks_are_counted(cli, write, monkeypatch, classes):
    monkeypatch.setattr("queuetune.adapters.traces.text.stream.BLOCK", 500)
    rows = [f"{n},c{n // 100},1\n" for n in range(100 * classes)]
    facts = cli.json("inspect", write("time,class,size\n" + "".join(rows)))
    assert facts["classes"] == {f"c{n}": 100 for n in range(classes)}
