import gzip
import io
import json
import struct
import zipfile

import numpy as np
import openpyxl
import pandas
import pytest
import zstandard

import cachecast
from cachecast import InputError
from cachecast.reading import reader
from cachecast.reading.counting import tally
from cachecast.reading.options import Options

CLEAN = {"Amélie": 12500, "Matrix, The": 9000, "007": 4100, "1883": 2300, "NA": 750}
ROWS = 'Amélie,12500\n"Matrix, The",9000\n007,4100\n1883,2300\nNA,750\n'
CSV = "title,views\n" + ROWS
RECORDS = [{"title": name, "views": count} for name, count in CLEAN.items()]


def spelled(delimiter, number):
    return f"title{delimiter}views\n" + "".join(
        f'"{name}"{delimiter}{number(count)}\n' for name, count in CLEAN.items()
    )


def workbook(*sheets):
    book, data = openpyxl.Workbook(), io.BytesIO()
    for number, rows in enumerate(sheets):
        sheet = book.create_sheet(f"sheet{number}")
        for row in rows:
            sheet.append(row)
    book.save(data)
    return data.getvalue()


def npy(array):
    np.save(data := io.BytesIO(), array)
    return data.getvalue()


def counts(source, **options):
    popularity = cachecast.read_popularity(source, **options)
    return dict(zip(popularity.names, popularity.weights.tolist(), strict=True))


AS_PEOPLE_SAVE_IT = {
    "plain": CSV,
    "byte-order mark": CSV.encode("utf-8-sig"),
    "UTF-16": CSV.encode("utf-16"),
    "UTF-16 without a mark": CSV.encode("utf-16-be"),
    "Windows code page": CSV.encode("cp1252"),
    "decomposed accents": CSV.replace("é", "e\u0301"),
    "CRLF": CSV.replace("\n", "\r\n"),
    "old Mac": CSV.replace("\n", "\r"),
    "NUL padding": CSV.replace("007", "007\0\0"),
    "no last newline": CSV.strip(),
    "no header": ROWS,
    "shouting header": " TITLE , Views \n" + ROWS,
    "foreign header": "Film,Zuschauer\n" + ROWS,
    "title rows": "Top titles,\nExported on Monday\nYear,2024\n\n" + CSV,
    "blank rows": CSV.replace("\n", "\n\n,\n"),
    "total": CSV + "Total,28650\n",
    "repeated names": CSV.replace("12500", "12000") + "Amélie,500\n",
    "missing counts": CSV + "x,\ny,NA\n",
    "concatenated exports": CSV.replace("007", "title,views\n007"),
    "other columns": "rank,title,year,views\n"
    + "".join(f'{n},"{t}",1999,{c}\n' for n, (t, c) in enumerate(CLEAN.items())),
    "tabs": spelled("\t", str),
    "Excel's declaration": "sep=;\n" + spelled(";", str),
    "decimal commas": spelled(";", lambda count: f"{count},0"),
    "thousands commas": spelled(",", lambda count: f'"{count:,}"'),
    "thousands points": spelled(";", lambda count: f"{count:,}".replace(",", ".")),
    "thousands spaces": spelled(";", lambda count: f"{count:,}".replace(",", "\u202f")),
    "percentages": spelled(",", lambda count: f"{count * 100}%"),
    "full-width digits": CSV.replace("750", "７５０．０"),
    "gzip": gzip.compress(CSV[:30].encode()) + gzip.compress(CSV[30:].encode()),
    "zstd": zstandard.compress(CSV.encode("utf-16")),
    "uniq -c": "".join(f"{count:7} {name}\n" for name, count in CLEAN.items()),
    "JSON object": json.dumps(CLEAN, indent=1).encode("utf-8-sig"),
    "JSON repeated key": json.dumps(CLEAN | {"NA": 700})[:-1] + ', "NA": 50}',
    "JSON records": json.dumps(RECORDS),
    "JSON pairs": json.dumps(list(CLEAN.items())),
    "JSON wrapped": json.dumps({"took": 3, "data": RECORDS}),
    "JSON by column": pandas.DataFrame(RECORDS).to_json(),
    "JSON Lines": "\n".join(map(json.dumps, RECORDS)),
    "xlsx": workbook(
        [["Read me"]],
        [["Top titles"], [], ["Title", "Views"], *([1883 if n == "1883" else n, c] for n, c in CLEAN.items())],
    ),
    "xlsx of text": workbook([["Title", "Views"], *([n, f"{c:,}".replace(",", ".")] for n, c in CLEAN.items())]),
    "npy records": npy(np.array(list(CLEAN.items()), dtype=[("name", "U20"), ("count", int)])),
}


@pytest.mark.parametrize("form", AS_PEOPLE_SAVE_IT)
def test_every_form_gives_the_clean_result(file, form):
    assert counts(file(AS_PEOPLE_SAVE_IT[form])) == CLEAN


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1251", ["Война и мир", "Броненосец Потёмкин", "Ирония судьбы"]),
        ("cp932", ["千と千尋の神隠し", "となりのトトロ", "七人の侍"]),
    ],
)
def test_other_scripts_in_their_code_pages(file, encoding, names):
    assert list(counts(file(("name,count\n" + "".join(f"{name},5\n" for name in names)).encode(encoding)))) == names


def test_one_stray_byte_does_not_garble_the_rest(file):
    assert list(counts(file("name,count\nMüller,3\nSeñor,2\n".encode() + b"Zo\xeb,1\n"))) == ["Müller", "Señor", "Zoë"]


def test_python_objects():
    assert counts(CLEAN) == counts(pandas.Series(CLEAN)) == counts(list(CLEAN.items())) == CLEAN
    assert counts([5, 0, 2]) == counts(np.array([5, 0, 2])) == {"1": 5, "2": 0, "3": 2}
    assert counts(["a", "b", "a"]) == counts(pandas.Series(["a", "b", "a"])) == {"a": 2, "b": 1}


def log_line(second, request, status=200):
    return f'127.0.0.1 - - [17/May/2015:10:05:{second:02} +0000] "{request} HTTP/1.1" {status} 9 "-" "Mozilla/5.0"\n'


TRACES = {
    "ratings": "userId,movieId,rating,timestamp\n1,7,4.0,964982703\n1,8,3.5,964981247\n2,7,5.0,964982999\n",
    "ISO times in zones": "when;file\n2024-01-01T12:00:00+02:00;7\n2024-01-01 09:00:00;8\n2024-01-01T11:00:00Z;7\n",
    "no header": "1700000005,7\n1700000001,8\n1700000009,7\n",
    "JSON Lines": '{"ts": 5, "name": 7}\n{"ts": 1, "name": "8"}\n{"ts": 9, "name": 7}\n',
    "one column": "file\n8\n7\n7\n",
    "oracleGeneral": b"".join(struct.pack("<IQIq", time, name, 512, -1) for time, name in [(1, 8), (5, 7), (9, 7)]),
}


@pytest.mark.parametrize("form", TRACES)
def test_traces_are_counted_and_put_in_time_order(file, form):
    path = file(TRACES[form])
    assert counts(path) == {"7": 2, "8": 1}
    trace = reader.read_trace(path, Options())
    assert [trace.names[at] for at in trace.requests] == ["8", "7", "7"]


def test_names_a_line_may_hold_commas_and_numbers(file):
    assert counts(file("Up\nMatrix, The\n12 Angry Men\nUp\nHer\n")) == {
        "Up": 2,
        "Matrix, The": 1,
        "12 Angry Men": 1,
        "Her": 1,
    }


def test_a_log_counts_served_gets_and_says_what_it_skipped(file):
    lines = [log_line(9, "GET /a?x=1"), log_line(1, "GET /b", 304), log_line(2, "GET /a", 206)[:-9] + "\n"]
    lines += [log_line(3, "POST /a"), log_line(4, "GET /c", 404), "garbage\n"]
    popularity, read = reader.count_file(file("".join(lines)), Options())
    assert popularity.top() == [("/a", 2), ("/b", 1)]
    assert sorted(entry.lines for entry in read.skipped.values()) == [[4], [5], [6]]


@pytest.mark.slow
def test_a_large_trace_counts_the_same_on_the_fast_road_and_names_its_broken_line(file):
    requests = np.random.default_rng(0).integers(0, 50, 900_000)
    rows = [f"1700000000,{name:03}\n" for name in requests]
    rows[5] = f'1700000000,"{requests[5]:03}"\n'
    rows.insert(850_000, "1700000000\n")
    popularity, read = reader.count_file(file("time,name\n" + "".join(rows)), Options())
    assert dict(popularity.top(50)) == {f"{name:03}": count for name, count in enumerate(np.bincount(requests))}
    assert read.skipped["too few fields"].lines == [850_002]


@pytest.mark.parametrize(
    ("content", "named", "settles", "result"),
    [
        (
            "title,hours_viewed,views\na,9,1\n",
            "'hours_viewed' or 'views'.*--count-column",
            {"count_column": "VIEWS"},
            {"a": 1},
        ),
        ("5\n3\n5\n", "--format counts or --format lines", {"format": "lines"}, {"5": 2, "3": 1}),
        ("5\n3\n", "--format counts", {"format": "counts"}, {"1": 5, "2": 3}),
        (
            "version,time,op,size,lbn\n1,5,2a,512,42\n1,6,28,512,42\n",
            "'lbn'.*--name-column",
            {"name_column": "lbn"},
            {"42": 2},
        ),
        ("time,user\n1,u1\n2,u2\n", "--name-column", {"name_column": "2"}, {"u1": 1, "u2": 1}),
        ("date,title,Zuschauer\n2024-01-01,a,7\n", "'Zuschauer'.*--count-column none", {"count_column": "3"}, {"a": 7}),
        ("name\tcount\na\t1.500\nb\t20\n", "line 2.*--decimal", {"decimal": ","}, {"a": 1500, "b": 20}),
        (workbook([["a", 1]], [["b", 2]]), "'sheet0' or 'sheet1'.*--sheet", {"sheet": "sheet1"}, {"b": 2}),
    ],
    ids=["two counts", "names?", "counts?", "unknown name", "no name", "dated table", "decimal mark", "two sheets"],
)
def test_doubt_stops_and_names_the_flag_that_settles_it(file, content, named, settles, result):
    with pytest.raises(InputError, match=named):
        cachecast.read_popularity(file(content))
    assert counts(file(content), **settles) == result


def far_cell():
    source, data = zipfile.ZipFile(io.BytesIO(workbook([["a", 1]]))), io.BytesIO()
    with zipfile.ZipFile(data, "w") as archive:
        for name in source.namelist():
            archive.writestr(name, source.read(name).replace(b'r="B1"', b'r="XFD1048576"'))
    return data.getvalue()


BROKEN = {
    "negative": (CSV + "x,-1\n", "line 7.*negative"),
    "infinite": (CSV + "x,inf\n", "line 7"),
    "words": (CSV + "x,many\n", "line 7.*not a number"),
    "unquoted comma": (CSV + "x,1,200\n", "line 7 has 3 fields"),
    "open quote": (CSV + '"x,1\ny,2\n', "line 7.*quote"),
    "all zero": ("name,count\na,0\n", "zero"),
    "empty": ("", "empty"),
    "bad JSON": ('{"a": 1,\n"b": }', "line 2"),
    "cut gzip": (gzip.compress(CSV.encode())[:-12], "cut short"),
    "cut zstd": (zstandard.compress(CSV.encode())[:-5], "cut short"),
    "cut xlsx": (workbook([["a", 1]])[:900], "xlsx"),
    "xlsx with bytes lost": (workbook([["a", 1]])[:100] + workbook([["a", 1]])[2500:], "xlsx"),
    "pickled array": (npy(np.array([{}] * 3, dtype=object)), "not a readable array"),
    "binary": (bytes(range(256)) * 9, "binary"),
    "endless line": (gzip.compress(b"a" * 30_000_000), "limit"),
    "endless blank": (zstandard.compress(b"\n" * 300_000_000), "limit"),
    "deep JSON": ("[" * 1_000_000, "nested over the limit"),
    "far cell": (far_cell(), "limit"),
}


@pytest.mark.parametrize("kind", BROKEN)
def test_broken_and_hostile_files_are_refused_with_the_cause(file, kind):
    content, cause = BROKEN[kind]
    with pytest.raises(InputError, match=cause):
        cachecast.read_popularity(file(content))


def test_too_many_names_are_refused(file, monkeypatch):
    monkeypatch.setattr(tally, "MAX_NAMES", 4)
    with pytest.raises(InputError, match="distinct names"):
        cachecast.read_popularity(file(CSV))


def test_a_total_that_is_not_the_sum_is_a_file(file):
    assert counts(file(CSV + "Total,12\n"))["Total"] == 12


@pytest.mark.parametrize("exponent", [0, 0.8, 2])
def test_the_fitted_exponent_of_zipf_is_its_own(exponent):
    assert cachecast.zipf(1000, exponent).zipf_exponent() == pytest.approx(exponent, abs=1e-6)
