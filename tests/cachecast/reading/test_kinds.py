"""Traces, logs and exports as people have them. `cases/expected.json` has the right reading of each case."""

import bz2
import csv
import gzip
import io
import json
import lzma
import tarfile
import zipfile
from collections import Counter
from datetime import UTC, datetime
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas
import pyarrow
import pytest
import scipy.io
import zstandard
from pyarrow import parquet

import cachecast
from cachecast import InputError
from cachecast.reading import reader
from cachecast.reading.formats import bulk
from cachecast.reading.options import Options
from cachecast.reading.sources import file as reading_file
from cachecast.reading.sources import source
from tests.cachecast.reading.test_reader import counts, workbook
from tests.helpers import SMALL_FLAGS

CASES = Path(__file__).with_name("cases")
EXPECTED = json.loads((CASES / "expected.json").read_text())
IDS = [230, 17, 9, 4, 230, 4, 17, 17, 4, 17, 17, 9, 17, 4, 230, 17]
BY_ID = {str(name): count for name, count in Counter(IDS).items()}
TITLES = ["Dawn Patrol", "Tide", "Dawn Patrol", "The Moss Garden", "Tide", "Dawn Patrol"]
VIEWS = {"Dawn": 1200, "Tide": 700, "Moss": 30}
CSV = "title,views\nDawn,1200\nTide,700\nMoss,30\n"


def lines(template, names=IDS, head=""):
    return head + "".join(
        template.format(n=n, t=1_700_000_000 + n, x=x, size=len(str(x)) * 512) + "\n" for n, x in enumerate(names)
    )


def order(path, **options):
    trace = reader.read_trace(path, Options(**options))
    return [trace.names[at] for at in trace.requests]


def keywords(flags):
    found = {}
    for flag, value in pairwise([*flags, "--"]):
        if flag.startswith("--"):
            name = flag[2:].replace("-", "_")
            found[name] = True if value.startswith("--") else float(value) if name == "viewings" else value
    return found


@pytest.mark.parametrize("case", EXPECTED, ids=lambda case: " ".join([case["file"], *case["options"]]))
def test_each_case_is_read_rightly_or_asked_about(case):
    options = keywords(case["options"])
    if case.get("refused"):
        with pytest.raises(InputError, match="no plain array"):
            counts(CASES / case["file"], **options)
        return
    try:
        found = counts(CASES / case["file"], **options)
    except InputError as error:
        assert case["asks"] in str(error)
        return
    assert found == case["counts"] if "counts" in case else len(found) == case["items"]
    if "order" in case:
        assert list(dict.fromkeys(order(CASES / case["file"], **options))) == case["order"]


FIELDS = {
    "tabs and spaces": (lines("{n}\t {x}  {size}"), {"name_column": 2}, BY_ID),
    "right-aligned": (lines("{n:>6} {x:>8} {size:>6}"), {"name_column": 2}, BY_ID),
    "a header": (lines("{n} {x} {size}", head="time id size\n"), {}, BY_ID),
    "a header in a comment": (lines("{n} {x} {size}", head="# made by a simulator\n# time id size\n"), {}, BY_ID),
    "epoch and id": (lines("{t} {x}"), {}, BY_ID),
    "an operation": (lines("{t} GET k{x}"), {}, {f"k{name}": count for name, count in BY_ID.items()}),
    "date, time and path": (lines("2025-03-01 10:00:{n:02} /{x}"), {}, {f"/{name}": n for name, n in BY_ID.items()}),
    "a time before a name with spaces": (lines("{t} {x}", TITLES), {}, Counter(TITLES)),
    "quoted names": (lines('{t} "{x}"', TITLES), {}, Counter(TITLES)),
    "aligned names with spaces": (
        "Video title      Views\nDawn Patrol       1200\nTide               700\n",
        {},
        {"Dawn Patrol": 1200, "Tide": 700},
    ),
    "a name and its count": ("Dawn 1200\nTide 700\nMoss 30\n", {}, VIEWS),
    "colons and commas": (
        "1::Matrix, The::9\n2::Up::4\n",
        {"name_column": 2, "count_column": 3},
        {"Matrix, The": 9, "Up": 4},
    ),
    "a row number in a table": (lines("{n},/{x}"), {}, {f"/{name}": count for name, count in BY_ID.items()}),
    "a counter headed count": (lines("{n},{x}", head="count,file\n"), {}, BY_ID),
    "a counter headed id": (lines("{n},{t},{x}", head="id,ts,obj_id\n"), {}, BY_ID),
    "ranks and falling counts": ("1,90\n2,40\n3,40\n4,7\n5,1\n", {}, {"1": 90, "2": 40, "3": 40, "4": 7, "5": 1}),
    "counts sorted upward": (lines("f{n},{n}", range(6), "name,count\n"), {}, {f"f{n}": n for n in range(6)}),
}


@pytest.mark.parametrize("kind", FIELDS)
def test_fields_are_split_and_chosen_on_evidence(file, kind):
    content, options, expected = FIELDS[kind]
    assert counts(file(content), **options) == expected


@pytest.mark.parametrize(
    "content",
    [
        lines("{n} {x} {size}"),
        lines("{n:>6} {x:>8} {size:>6}"),
        lines("R {x}"),
        lines("u{n} v{x}"),
        lines("10.0.0.{n} {x} {size}"),
        "Dawn Patrol 12\nTide 700\nThe Moss Garden 30\n",
    ],
)
def test_unclear_fields_are_asked_about_and_format_lines_settles_it(file, content):
    with pytest.raises(InputError, match="--name-column"):
        cachecast.read_popularity(file(content))
    assert counts(file(content), format="lines") == Counter(map(str.strip, content.splitlines()))


@pytest.mark.parametrize(
    "names",
    [
        TITLES,
        ["Dawn Patrol", "Tide Pool"] * 3,
        [f"Episode {n}" for n in IDS],
        [f"Season {n % 3} Episode {n}" for n in IDS],
        ["Apollo 13", "Rocky 2", "Toy Story 3", "Rocky 2"],
        ["std::vector", "std::map", "std::map"],
        ["Heat (1995)", "Up (2009)"] * 2,
        ["#tag", "#other", "#tag"],
        ["01 Intro", "02 Outro"] * 3,
    ],
)
def test_names_with_spaces_stay_names(file, names):
    assert counts(file("\n".join(names) + "\n")) == Counter(names)


REQUESTS = [
    ("GET", "/b?x=1", 200),
    ("GET", "/a", 304),
    ("POST", "/a", 200),
    ("GET", "/c", 404),
    ("GET", "/a", 206),
    ("HEAD", "/a", 200),
]


def log(line, head=""):
    """Newest first, so that reading it in order shows that the times were understood."""
    moments = (datetime.fromtimestamp(1_700_000_100 - n, UTC) for n in range(9))
    rows = (line(*request, moment) for request, moment in zip(REQUESTS, moments, strict=False))
    return head + "".join((row if isinstance(row, str) else json.dumps(row)) + "\n" for row in rows)


def combined(method, path, status, at):
    return f'10.0.0.1 - - [{at:%d/%b/%Y:%H:%M:%S %z}] "{method} {path} HTTP/1.1" {status} 9 "-" "player"'


W3C = "#Version: 1.0\n#Fields: date time cs-method cs-uri-stem sc-status\n"
LOGS = {
    "combined": log(combined),
    "through syslog": log(lambda *r: "Nov 14 22:15:00 web nginx[71]: " + combined(*r)),
    "Envoy": log(lambda m, p, s, at: f'[{at:%Y-%m-%dT%H:%M:%S}.310Z] "{m} {p} HTTP/2" {s} - 0 9'),
    "load balancer": log(
        lambda m, p, s, at: (
            f'http {at:%FT%T}Z lb 10.0.0.1:1 10.0.0.2:2 0 0 0 {s} {s} 3 9 "{m} http://a.example:80{p} HTTP/1.1"'
        )
    ),
    "W3C whose fields change": log(
        lambda m, p, s, at: (
            f"{at:%F %T} {m} {p} {s}"
            if p != "/a"
            else f"#Fields: sc-status cs-uri-stem cs-method date time\n{s} {p} {m} {at:%F %T}\n{W3C.strip()}"
        ),
        W3C,
    ),
    "Caddy": log(
        lambda m, p, s, at: {
            "level": "info",
            "ts": at.timestamp(),
            "request": {"method": m, "host": "a.example", "uri": p, "headers": {"Accept": ["*"]}},
            "duration": 0.1,
            "size": 9,
            "status": s,
        }
    ),
    "Cloudflare": log(
        lambda m, p, s, at: {
            "ClientRequestMethod": m,
            "ClientRequestReferer": "https://a.example/",
            "ClientRequestURI": p,
            "OriginResponseStatus": 500,
            "EdgeResponseStatus": s,
            "EdgeStartTimestamp": int(at.timestamp() * 1e9),
        }
    ),
    "Elastic": log(
        lambda m, p, s, at: {
            "@timestamp": at.isoformat(),
            "url": {"original": p},
            "http": {"request": {"method": m}, "response": {"status_code": s}},
        }
    ),
    "nginx with latencies": log(
        lambda m, p, s, at: {
            "request_time": "0.004",
            "time_local": f"{at:%d/%b/%Y:%H:%M:%S %z}",
            "request": f"{m} {p} HTTP/1.1",
            "upstream_status": "200",
            "status": str(s),
        }
    ),
    "Docker": log(lambda *r: {"log": combined(*r) + "\n", "stream": "stdout"}),
    "a JSON list": json.dumps(
        [
            json.loads(line)
            for line in log(
                lambda m, p, s, at: {"ts": at.timestamp(), "method": m, "path": p, "status": s}
            ).splitlines()
        ]
    ),
    "CSV": log(lambda m, p, s, at: f"{at.isoformat()},{m},{p},{s}", "time,method,url,status\n"),
}


@pytest.mark.parametrize("kind", LOGS)
def test_one_rule_decides_for_every_log_and_says_what_it_left_out(file, kind):
    popularity, reading = reader.count_file(file(LOGS[kind]), Options())
    assert popularity.top() == [("/a", 2), ("/b", 1)]
    assert {why: entry.count for why, entry in reading.skipped.items()} == {
        "not a GET": 2,
        "not answered 200, 206 or 304": 1,
    }
    assert reading.columns["name"]
    assert order(file(LOGS[kind])) == ["/a", "/a", "/b"]


def test_several_hosts_are_named_and_one_can_be_picked(cli):
    shown = cli.run("popularity", CASES / "two-hosts.log").stdout
    assert all(word in shown for word in ("a.example", "b.example", "--host"))
    assert cli.json("popularity --host A.example", CASES / "two-hosts.log")["total"] == 5
    assert "a.example" in cli.refuses("popularity --host c.example", CASES / "two-hosts.log")
    assert "names none" in cli.refuses("popularity --host a.example", CASES / "iis.log")


def test_a_latency_is_no_time(file):
    assert reader.count_file(CASES / "latency.tsv", Options(count_column="none"))[1].columns["time"] == "relative_unix"
    path = file("url,time\n" + "".join(f"/{name},0.00{name % 7}\n" for name in IDS))
    assert order(path) == [f"/{name}" for name in IDS]


def mat(variables, **options):
    scipy.io.savemat(data := io.BytesIO(), variables, **options)
    return data.getvalue()


VECTOR = np.array([500.0, 250, 150, 100])
VECTORS = {
    "a row": "500,250,150,100\n",
    "a row in brackets": "p = [500 250 150 100];\n",
    "semicolons": "500,0;250,0;150,0;100,0",
    "-ascii, a row": "".join(f"   {x:.7e}" for x in VECTOR) + "\n",
    "-ascii, a column": "".join(f"   {x:.7e}\n" for x in VECTOR),
    "-ascii, ranks and counts": "".join(f"   {n:.7e}   {x:.7e}\n" for n, x in enumerate(VECTOR, 1)),
    "version 4": mat({"p": VECTOR}, format="4"),
    "version 6": mat({"p": VECTOR.astype(np.int16)[:, None]}),
    "version 7, a workspace": mat(
        {"alpha": 0.8, "p": VECTOR, "note": "Zipf", "z": np.array([1j, 2])}, do_compression=True
    ),
    "a struct": mat({"library": {"n": 4, "p": VECTOR}}),
}


@pytest.mark.parametrize("kind", VECTORS)
def test_vectors_as_researchers_save_them(file, kind):
    assert counts(file(VECTORS[kind])) == {"1": 500, "2": 250, "3": 150, "4": 100}


@pytest.mark.slow
def test_a_row_longer_than_a_line_may_be(file):
    weights = cachecast.zipf(100_000, 1).weights
    assert list(counts(file("".join(f"   {x:.7e}" for x in weights))).values()) == pytest.approx(weights, rel=1e-6)


def test_mat_files_with_names_with_several_vectors_and_of_version_7_3(file):
    assert counts(file(mat({"titles": np.array(list(VIEWS), dtype=object), "v": list(VIEWS.values())}))) == VIEWS
    two = file(mat({"p": VECTOR, "q": VECTOR[::-1]}))
    with pytest.raises(InputError, match=r"'p' or 'q'.*--sheet"):
        cachecast.read_popularity(two)
    assert counts(two, sheet="q")["1"] == 100
    with pytest.raises(InputError, match="-v7"):
        cachecast.read_popularity(file(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + bytes(384) + b"\x89HDF"))


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(data := io.BytesIO(), "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


def tarred(content):
    with tarfile.open(fileobj=(data := io.BytesIO()), mode="w:gz") as archive:
        (member := tarfile.TarInfo("views.csv")).size = len(content)
        archive.addfile(member, io.BytesIO(content))
    return data.getvalue()


def as_parquet(table, **options):
    parquet.write_table(pyarrow.table(table), data := io.BytesIO(), **options)
    return data.getvalue()


def long_window(content):
    settings = zstandard.ZstdCompressionParameters.from_level(3, window_log=31, enable_ldm=True)
    packer = zstandard.ZstdCompressor(compression_params=settings).compressobj()
    return packer.compress(content) + packer.flush()


RECORDS = [{"title": name, "views": count} for name, count in VIEWS.items()]
EXPORTS = {
    **{
        f"{name} first": CSV.replace("Dawn", f"{name},1930\nDawn")
        for name in ("Totals", "Grand Total", "All videos", "Gesamt", "")
    },
    "a total above the top rows' sum": CSV.replace("Dawn", "Total,5000\nDawn"),
    "a total last": CSV + "Total (3 titles),1930\n",
    "joined exports with totals": "title,views\nDawn,1200\nTotal,1200\ntitle,views\nTide,700\nMoss,30\nTotal,730\n",
    "comments with commas": "# Report, for March\n#Generated: 2025, by us\n% page 1, of 1\n" + CSV + "# end, of it\n",
    "the table second": "Date,Views\n2025-03-01,900\n2025-03-02,1030\n\n" + CSV + "\nCountry,Views\nFR,1930\n",
    "tables on a sheet": workbook(
        [["Page", "Views"], *map(list, VIEWS.items()), [], ["Country", "Views"], ["FR", 1930]]
    ),
    "a search engine's answer": json.dumps(
        {
            "_shards": {"total": 5, "failed": 0},
            "hits": {"hits": []},
            "aggregations": {"top": {"buckets": [{"key": n, "doc_count": c} for n, c in VIEWS.items()]}},
        }
    ),
    "a list for each day": json.dumps(
        {"days": [{"day": "01", "top": RECORDS[:1]}, {"day": "02", "top": RECORDS[1:]}], "errors": ["none"]}
    ),
    "rows under headers": json.dumps(
        {"kind": "x", "columnHeaders": [{"name": "video"}, {"name": "views"}], "rows": list(VIEWS.items())}
    ),
    "records with lists of their own": json.dumps(
        [record | {"tags": [{"name": "x", "count": 1}]} for record in RECORDS]
    ),
    "a declared odd delimiter": "sep=§\n" + CSV.replace(",", "§"),
    "on its side": "Dawn,Tide,Moss\n1200,700,30\n",
    "bz2 in two streams": bz2.compress(CSV[:20].encode()) + bz2.compress(CSV[20:].encode(), 1),
    "xz in two streams": lzma.compress(CSV[:20].encode()) + bytes(4) + lzma.compress(CSV[20:].encode()),
    "zstd with a long window": long_window(CSV.encode()),
    "a zip from a Mac": zipped({"README.txt": "Hello", "views.csv": CSV, "__MACOSX/._views.csv": b"\0\5\x16\7"}),
    "bzip2 in a zip": zipped({"views.csv": CSV}, zipfile.ZIP_BZIP2),
    "gzip in a zip": zipped({"views.csv.gz": gzip.compress(CSV.encode())}),
    "a workbook in a zip": zipped({"views.xlsx": workbook([["title", "views"], *map(list, VIEWS.items())])}),
    "tar": tarred(CSV.encode()),
    "Parquet with an index": pandas.DataFrame(RECORDS, index=[5, 9, 2]).to_parquet(),
    "nested Parquet, gzipped": gzip.compress(as_parquet({"stats": RECORDS, "tags": [["a"], [], ["b"]]})),
}


@pytest.mark.parametrize("kind", EXPORTS)
def test_exports_and_containers(file, kind):
    assert counts(file(EXPORTS[kind])) == VIEWS


def test_titles_that_only_sound_like_totals_are_kept(file):
    expected = {"Total Recall": 900, "Dawn": 500, "Tide": 100, "All About Eve": 50}
    assert list(counts(file("title,views\n" + "".join(f"{n},{c}\n" for n, c in expected.items()))).items()) == list(
        expected.items()
    )


@pytest.mark.parametrize(
    ("content", "choice"),
    [
        ("page,views\n/x,1\n\n" + CSV, "2"),
        (zipped({"Chart data.csv": "date,title,hits\n2025-03-01,Dawn,1\n", "Table data.csv": CSV}), "Table data.csv"),
        (json.dumps({"week": RECORDS[:1], "data": {"month": RECORDS}}), "data.month"),
    ],
    ids=["tables", "members", "lists"],
)
def test_where_several_could_be_meant_it_asks(file, content, choice):
    with pytest.raises(InputError, match="--sheet"):
        cachecast.read_popularity(file(content))
    assert counts(file(content), sheet=choice) == VIEWS


@pytest.mark.slow
@pytest.mark.parametrize("form", ["parquet", "spaces", "colons", "odd delimiter"])
def test_big_traces_count_the_same_on_the_fast_roads(file, form):
    ids = np.random.default_rng(0).integers(0, 50, 150_000).tolist()
    if form == "parquet":
        content = as_parquet(
            {"time": np.arange(len(ids)).astype("datetime64[s]"), "name": list(map(str, ids))}, row_group_size=40_000
        )
    else:
        template, head = {
            "spaces": ("{t}  {x} ", ""),
            "colons": ("{t}::{x}", ""),
            "odd delimiter": ("{t}§{x}", "sep=§\n"),
        }[form]
        content = lines(template, ids, head)
    assert counts(file(content)) == Counter(map(str, ids))
    assert form != "parquet" or order(file(content)) == list(map(str, ids))


@pytest.mark.parametrize("oddity", ["", "\n", "time,name,size\n", '7,"",1\n', "7\n", "7,a,1,2\n"])
def test_names_are_counted_in_bulk_as_they_were_written(file, monkeypatch, oddity):
    """In many small blocks, with enough distinct names to fill a table many times over."""
    monkeypatch.setattr(source, "READ_BYTES", 4000)
    monkeypatch.setattr(reading_file, "HEAD_BYTES", 4000)
    monkeypatch.setattr(bulk, "_FROM_CHARACTERS", 0)
    monkeypatch.setattr(bulk, "_ROOM_FOR_NAMES", 300)
    forms = ["{}", "a, b {}", 'the "{}"', "é{}", "two\nlines {}", "a name of more than sixteen letters {}"]
    draws = np.random.default_rng(0).integers(0, [len(forms), 700], (6000, 2)).tolist()
    names = [forms[form].format(number) for form, number in draws]
    text = io.StringIO()
    text.write("time,name,size\n")
    for time, name in enumerate(names):
        csv.writer(text, lineterminator="\n", quoting=time % 2).writerow([time, name, 1])
        text.write(oddity if time == 3000 else "")
    assert counts(file(text.getvalue())) == Counter(names)


def test_rotated_logs_are_read_as_one_and_in_time_order(file, cli, tmp_path):
    first, *rest = log(combined).splitlines(keepends=True)
    (
        file(first, "logs/access.log.1"),
        file(gzip.compress("".join(rest).encode()), "logs/access.log.2.gz"),
        file("", "logs/access.log"),
    )
    for given in [tmp_path / "logs"], [tmp_path / "logs/access*"], sorted((tmp_path / "logs").iterdir()):
        assert cli.json("popularity", *given)["top"] == [["/a", 2], ["/b", 1]]
        assert order(given) == ["/a", "/a", "/b"]
    for name, content in {"names": "c\n", "names.1": "b\n", "names.10": "z\n", "names.2": "a\n"}.items():
        file(content, f"untimed/{name}")
    assert order(tmp_path / "untimed") == ["z", "a", "b", "c"]
    file("an error\nanother\n", "logs/error.log")
    assert "error.log" in cli.refuses("popularity logs")


def test_a_repeated_popularity_takes_the_last_and_warns(file, cli):
    done = cli.run(
        f"plan {SMALL_FLAGS} --json --popularity", file("name,count\na,1\n", "a"), "--popularity", file(CSV, "b")
    )
    assert json.loads(done.stdout)["files"] == 3
    assert "only the last" in done.stderr


def test_rows_that_stand_for_several_requests(file, cli, cachecast_testbed):
    assert order(CASES / "repeats.csv")[:6] == ["k230", "k17", "k17", "k9", "k9", "k9"]
    assert cli.json(f"replay {SMALL_FLAGS} --warm-up 1", CASES / "repeats.csv")["rounds"] == 2
    assert order(file("time,name,count\n9,a,2\n1,b,1\n")) == ["b", "a", "a"]
    assert order(file("      2 a\n      1 b\n      1 a\n")) == ["a", "a", "b", "a"]
    with pytest.raises(InputError, match="table of counts"):
        order(file(CSV))
    with pytest.raises(InputError, match="limit"):
        order(file("time,name,count\n1,a,1000000000000\n"))
    bed = cachecast_testbed(
        cachecast.Network(users=4, transmitters=1, tx_cache=1, rx_cache=0, states=1), VIEWS, in_process=True
    )
    assert cli.json("deliver --requests - --state", bed.state, input="name,count\nDawn,2\nTide,1\n")["decoded"] == 3


def test_sizes_are_read_only_when_asked_for(file):
    path = file('name,views,size (MB)\na,5,1.5\nb,3,"2 KiB"\nc,1,\n')
    assert cachecast.read_popularity(path).sizes is None
    assert cachecast.read_popularity(path, size_column=3).sizes.tolist() == [1_500_000, 2048, 751_024]
    assert cachecast.read_popularity(file(log(combined)), size_column="bytes").sizes.tolist() == [9, 9]
    with pytest.raises(InputError, match="--size-column"):
        cachecast.read_popularity(file("a\nb\n"), size_column="size")


def test_up_generates_files_of_the_sizes_given_and_a_saved_plan_keeps_them(cli):
    given = f"{SMALL_FLAGS} --popularity {CASES / 'sizes.csv'}"
    sized, equal = cli.json(f"plan {given} --size-column size --out plan.json"), cli.json(f"plan {given}")
    assert sized["delay"] != equal["delay"]
    cli.start("up --plan plan.json")
    assert cli.converged()["plan"]["delay"] == pytest.approx(sized["delay"])
    assert [file["size"] for file in cli.json("where trailer film poster")["files"].values()] == [2048, 262_144, 300]


def test_a_result_that_looks_like_a_misreading_is_warned_of_with_its_first_names(file, caplog):
    for content, options in (lines("request-{n}"), {}), (lines("{n} {x} {size}", [7] * 3), {"format": "lines"}):
        caplog.clear()
        cachecast.read_popularity(file(content), **options)
        assert "misreading" in caplog.text
        assert content.splitlines()[0] in caplog.text
    caplog.clear()
    cachecast.read_popularity(file(lines("f{x}")))
    assert not caplog.text


def test_an_integer_position_is_a_position(file):
    assert counts(file("a,b,c,d,e\n1,2,3,4,x\n"), name_column=5, count_column=4) == {"x": 4}
    with pytest.raises(InputError, match="position from 1"):
        cachecast.read_popularity(file(CSV), name_column=5)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("name, views\nDawn, 1200\nTide, 700\nMoss, 30\n", VIEWS),
        ("Dawn; 1200\nTide; 700\nMoss; 30\n", VIEWS),
        ("1200 | Dawn\n700 | Tide\n30 | Moss\n", VIEWS),
        ("Dawn 2,1200\nTide 3,700\nMoss 2,30\n", {"Dawn 2": 1200, "Tide 3": 700, "Moss 2": 30}),
        ("Dawn 0,5\nTide 0,3\nMoss 0,2\n", {"Dawn": 0.5, "Tide": 0.3, "Moss": 0.2}),
        ("1,41\n2,900\n3,7\n4,12\n5,30\n", {"1": 41, "2": 900, "3": 7, "4": 12, "5": 30}),
        ('"0.5","0.3","0.2"\n', {"1": 0.5, "2": 0.3, "3": 0.2}),
        (lines("2024-01-01T00:00:{n:02}\tstd::{x}"), {f"std::{name}": count for name, count in BY_ID.items()}),
    ],
)
def test_spaces_and_colons_inside_a_delimited_table_part_nothing(file, text, expected):
    assert counts(file(text.encode())) == expected


def test_a_zip_member_with_no_name_is_passed_over(file):
    assert counts(file(zipped({"views.csv": CSV, "@": "x"}).replace(b"@x", b"\0x").replace(b"@PK", b"\0PK"))) == VIEWS


@pytest.mark.parametrize("exponent", [0.6, 0.8, 1.0, 1.2])
@pytest.mark.parametrize("step", [1, 3])
def test_bare_ids_in_order_with_their_counts_are_told_from_times_with_requested_ids(file, caplog, exponent, step):
    random, chances = np.random.default_rng(0), cachecast.zipf(5000, exponent).weights

    def beside_rising(numbers):
        return file("".join(f"{1 + step * row},{number}\n" for row, number in enumerate(numbers)))

    table = 1 + random.permutation(random.multinomial(100_000, chances))
    assert counts(beside_rising(table)) == {str(1 + step * row): count for row, count in enumerate(table)}
    assert "--name-column 2" in caplog.text
    requests = 1 + random.choice(5000, 3000, p=chances)
    for ids in requests, random.permutation(5001)[requests]:
        caplog.clear()
        assert len(cachecast.read_popularity(beside_rising(ids))) == len(ids)
        assert "--name-column 2" in caplog.text
        assert counts(beside_rising(ids), name_column=2) == Counter(map(str, ids))


@pytest.mark.parametrize("content", [lines("{n} {x}"), lines("{n},{x}", head="id,lbn\n")])
def test_two_columns_of_numbers_that_could_be_times_and_ids_get_a_warning(file, caplog, content):
    cachecast.read_popularity(file(content))
    assert "--name-column" in caplog.text


def test_a_short_bare_table_in_the_order_of_its_ids(file):
    assert counts(file("1,30\n2,50\n3,10\n4,70\n5,10\n")) == {"1": 30, "2": 50, "3": 10, "4": 70, "5": 10}


@pytest.mark.parametrize("first", [0, 1_700_000_000])
def test_commas_in_the_names_of_a_spaced_trace_part_nothing(file, first):
    names = ["/tile/3,4", "/tile/3,5", "/tile/3,4", "/tile/9,1", "/tile/3,4", "/tile/3,5"] * 5
    text = "".join(f"{first + second} {name}\n" for second, name in enumerate(names))
    assert counts(file(text)) == Counter(names)


def test_numbered_titles_with_their_counts_stay_a_csv(file):
    table = {f"{track:02} Song": 9 - track // 2 for track in range(1, 12)}
    assert counts(file("".join(f"{name},{count}\n" for name, count in table.items()))) == table
