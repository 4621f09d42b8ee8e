"""The options with which users say what a file means, and the warnings that point to them."""

import json
import logging
import re
import shlex
import uuid
from collections import Counter

import pandas
import pyarrow
import pytest
from pyarrow import parquet

import cachecast
from cachecast import InputError
from controller.popularity.names import NameIndex
from tests.cachecast.reading.test_kinds import CASES, keywords, order
from tests.cachecast.reading.test_reader import counts

PATHS = ["/v/a.mp4"] * 6 + ["/v/b.mp4"] * 3 + ["/v/c.mp4"]
BY_PATH = Counter(PATHS)


def access_log(requests):
    """Each request is a client, a second, a path, a status and a size."""
    return "".join(
        f"10.0.0.{client} - - [01/Mar/2025:{second // 3600:02}:{second // 60 % 60:02}:{second % 60:02} +0000] "
        f'"GET {path} HTTP/1.1" {status} {size}\n'
        for client, second, path, status, size in requests
    )


def advised(path, caplog):
    """The counts with the options that the first reading's warnings offer."""
    with caplog.at_level(logging.WARNING):
        counts(path)
    offered = re.findall(r"--running-totals|--viewings \d+|--name-pattern '[^']+'|--name-column \d", caplog.text)
    assert offered, caplog.text
    return counts(path, **keywords(shlex.split(" ".join(offered))))


SERVERS = {
    "HAProxy": "Mar  1 10:00:{n:02} lb haproxy[7]: 10.0.0.{n}:5000 [01/Mar/2025:10:00:{n:02}.123] web app/one "
    '0/0/1/200/404 {status} 512 - - ---- 1/1/0/0/0 0/0 "{method} {path} HTTP/1.1"',
    "Nginx Proxy Manager": '[01/Mar/2025:10:00:{n:02} +0000] - {status} {status} - {method} https tv.example "{path}" '
    '[Client 10.0.0.{n}] [Length 512] [Gzip -] [Sent-to app] "Mozilla/5.0" "https://tv.example/"',
    "Bunny": "HIT|{status}|17408232{n:02}000|512|99|10.0.0.{n}|https://site.example/|https://tv.example{path}|DE|UA|f|DE",
    "Heroku": '2025-03-01T10:00:{n:02}+00:00 heroku[router]: at=info method={method} path="{path}" host=tv.example '
    'fwd="10.0.0.{n}" service=200ms status={status} bytes=512',
    "Gin": '[GIN] 2025/03/01 - 10:00:{n:02} | {status} | 1.2ms | 10.0.0.{n} | {method} "{path}"',
    "uvicorn": 'INFO:     10.0.0.{n}:5000 - "{method} {path} HTTP/1.1" {status} OK',
    "an empty user": '10.0.0.{n} - "" [01/Mar/2025:10:00:{n:02} +0000] "{method} {path} HTTP/1.1" {status} 512',
    "whole URLs": '10.0.0.{n} - - [01/Mar/2025:10:00:{n:02} +0000] "{method} https://tv.example:443{path} HTTP/2" '
    "{status} 512",
}


@pytest.mark.parametrize("server", SERVERS)
def test_a_line_with_a_method_a_path_and_a_status_is_a_log_line(file, server):
    requests = [(path, 200) for path in PATHS] + [("/missing", 404)] * 2
    lines = (
        SERVERS[server].format(n=n, method="GET", path=path, status=status) for n, (path, status) in enumerate(requests)
    )
    assert counts(file("\n".join(lines))) == BY_PATH


def test_a_line_pattern_reads_any_text(file):
    path = file("at 3 viewer-1 played <a b> x2\nnoise\nat 1 viewer-2 played <c> x1\nat 2 viewer-2 played <a b> x1\n")
    pattern = r"at (?P<time>\d+) \S+ played <(?P<name>.*)> x(?P<count>\d+)"
    assert counts(path, line_pattern=pattern) == {"a b": 3, "c": 1}
    assert order(path, line_pattern=pattern) == ["c", "a b", "a b", "a b"]


@pytest.mark.parametrize("column", ["hits", "HITS", 2])
def test_a_group_is_picked_as_a_column_is_and_a_count_left_unpicked_gets_a_warning(file, caplog, column):
    path = file("<a> x5\n<b> x2\n")
    pattern = r"<(?P<name>.*)> x(?P<hits>\d+)"
    assert counts(path, line_pattern=pattern, count_column=column) == {"a": 5, "b": 2}
    assert not caplog.text
    assert counts(path, line_pattern=pattern) == {"a": 1, "b": 1}
    assert "--count-column hits" in caplog.text


def test_running_totals_below_another_table_get_the_same_warning_and_question(file, caplog):
    def export(dates):
        rows = [f"{date},{name},{10 * day}" for day, date in enumerate(dates, 1) for name in "ab"]
        return file("\n".join(["country,users", "Peru,7", "Chad,3", "", "date,title,views", *rows]))

    counts(export([f"2024-01-0{day}" for day in range(1, 6)]))
    assert "--running-totals" in caplog.text
    with pytest.raises(InputError, match="--time-format"):
        counts(export(["01/02/2024", "02/01/2024"]), running_totals=True)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"line_pattern": "(unclosed"}, "not a regular expression"),
        ({"line_pattern": r"(\S+)"}, "needs a group for the name"),
        ({"line_pattern": r"(?P<name>\S+)", "count_column": "hits"}, "--count-column 'hits' is not a group"),
        ({"line_pattern": r"(?P<name>\S+)", "time_column": "when"}, "--time-column 'when' is not a group"),
        ({"name_pattern": "nothing like it"}, "no match for --name-pattern"),
        ({"viewings": 60}, "--client-column"),
        ({"viewings": -1}, "above 0"),
        ({"running_totals": True}, "these rows are requests"),
    ],
)
def test_an_option_that_cannot_apply_says_why(file, options, cause):
    with pytest.raises(InputError, match=cause):
        counts(file("\n".join(PATHS)), **options)


def test_a_viewing_lasts_until_its_client_pauses_and_its_ranges_add_up_to_the_size(file):
    first = [(1, 10 * n, "/long", 206, 100) for n in range(50)]
    later = [(1, 5000 + n, "/long", 206, 100) for n in range(3)]
    path = file(access_log([*first, *later, (2, 30, "/long", 206, 100), (2, 40, "/short", 200, 7)]))
    assert counts(path, viewings=60) == {"/long": 3, "/short": 1}
    assert counts(path, viewings=9000) == {"/long": 2, "/short": 1}
    assert cachecast.read_popularity(path, viewings=60, size_column="bytes").sizes.tolist() == [5000, 7]


def test_each_warning_offers_the_option_that_gives_the_right_counts(file, caplog):
    viewers = list(enumerate(["dawn", "dawn", "dawn", "tide", "tide", "moss"]))
    segments = [(v, v + 4 * n, f"/hls/{title}/720p/seg{n}.ts", 200, 9) for v, title in viewers for n in range(12)]
    queries = [(v, v, f"/play.mp4?id={title}&t={v}{n}", 200, 9) for v, title in viewers for n in range(2)]
    snapshots = "".join(
        f"{title},17.{day}.11,2017-11-01,{rate * day}\n"
        for day in range(13, 20)
        for title, rate in (("a", 100), ("b", 7))
    )
    for path, right in (
        (file(access_log(segments), "segments"), {"/hls/dawn": 3, "/hls/tide": 2, "/hls/moss": 1}),
        (file(access_log(queries), "queries"), {"dawn": 6, "tide": 4, "moss": 2}),
        (file("video_id,trending_date,publish_time,views\n" + snapshots, "trending"), {"a": 1900, "b": 133}),
        (CASES / "pieces.log", {"/v/short.mp4": 6, "/v/long.mp4": 1}),
        (CASES / "running-totals.csv", {"vidD": 2760, "vidA": 1160, "vidB": 700, "vidC": 236}),
        (CASES / "time-then-id.csv", {"17": 12, "4": 7, "230": 3, "9": 2}),
    ):
        caplog.clear()
        assert advised(path, caplog) == right


def test_rows_that_are_added_to_an_undated_table_add_up_with_no_warning(file, caplog):
    rows = [f"episode-{number},{100 - number}" for number in range(50)]
    rows += [f"episode-{number},3000" for number in range(40, 50)]
    assert counts(file("\n".join(["name,views", *rows])))["episode-49"] == 3051
    assert not caplog.text


def test_daily_counts_that_rise_and_fall_add_up_with_no_warning(file, caplog):
    rows = [f"2025-03-{day:02},{name},{count}\n" for name in "ab" for day, count in enumerate([5, 9, 4, 8, 9, 2], 1)]
    assert counts(file("date,name,views\n" + "".join(rows))) == {"a": 37, "b": 37}
    assert not caplog.text


@pytest.mark.parametrize(
    "dates",
    [
        ("01/03/2025", "13/02/2025", "02/02/2025"),
        ("03/01/2025", "02/13/2025", "02/02/2025"),
        ("01.03.2025 08:00", "13.02.2025 09:00", "02.02.2025 10:00"),
        ("1 Mar 2025", "13 Feb 2025", "2 Feb 2025"),
        ('"March 1, 2025"', '"February 13, 2025"', '"February 2, 2025"'),
        ("2/13/25 1:00 PM", "2/13/25 12:30 PM", "2/13/25 12:30 AM"),
    ],
)
def test_dates_that_leave_no_doubt_need_no_option(file, dates):
    rows = "".join(f"{date},{name}\n" for date, name in zip(dates, "cba", strict=True))
    assert order(file("time,name\n" + rows)) == ["a", "b", "c"]


def test_a_late_date_settles_the_order_of_all_before_it(file):
    rows = "02/01/2025,b\n" * 3000 + "01/02/2025,a\n" * 30_000 + "02/13/2025,c\n"
    assert list(dict.fromkeys(order(file("date,name\n" + rows)))) == ["a", "b", "c"]


def test_dates_that_read_both_ways_are_settled_by_the_time_format(file):
    path = file("date,name\n01/02/2025,a\n02/01/2025,b\n")
    with pytest.raises(InputError, match="--time-format"):
        order(path)
    assert order(path, time_format="%d/%m/%Y") == ["b", "a"]
    assert order(path, time_format="%m/%d/%Y") == ["a", "b"]


def test_names_that_differ_only_in_the_query_stay_apart_in_a_json_trace(file):
    names = [f"/watch?v={path[3]}" for path in PATHS]
    assert counts(file("".join(json.dumps({"ts": n, "url": x}) + "\n" for n, x in enumerate(names)))) == Counter(names)


def test_a_blank_first_heading_is_an_index(file):
    frame = pandas.DataFrame({"title": ["a", "b", "c"], "views": [3, 9, 4]})
    assert counts(file(frame.to_csv())) == {"a": 3, "b": 9, "c": 4}
    assert counts(file('"","title","n"\n"1","a",3\n"2","b",9\n')) == {"a": 3, "b": 9}


def test_parquet_keeps_uuids_distinct_and_refuses_a_file_of_lists(tmp_path):
    ids = [uuid.UUID(int=(255 - n) << 120).bytes for n in (0, 1, 1)]
    parquet.write_table(pyarrow.table({"id": pyarrow.array(ids, pyarrow.binary(16))}), tmp_path / "ids")
    assert sorted(counts(tmp_path / "ids").values()) == [1, 2]
    parquet.write_table(pyarrow.table({"tags": [["a"], ["b", "c"]]}), tmp_path / "lists")
    with pytest.raises(InputError, match="lists"):
        counts(tmp_path / "lists")


def test_nan_is_no_count_and_a_no_break_space_is_a_space(file):
    path = file("name,views\nThe\u00a0End,1\u00a0200\nThe End,3\nOther,NaN\n")
    assert counts(path) == {"The End": 1203}
    assert counts(path, count_column="None") == {"The End": 2, "Other": 1}


@pytest.mark.parametrize("written", ["/v/a%2520b.mp4", "http://tv.example:8080/v/a%20b.mp4", "/v/a%20b.mp4"])
def test_a_library_matches_twice_encoded_paths_and_whole_urls(written):
    assert NameIndex([("other", 0), ("v/a b.mp4", 1)]).find(written) == 1
