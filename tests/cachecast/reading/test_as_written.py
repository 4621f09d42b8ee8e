"""Times, rates, coordinates and tables as people write them. `written/expected.json` has the right values."""

import json
import math
import zipfile
from datetime import datetime, timedelta
from itertools import pairwise
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest

import cachecast
from cachecast.reading.options import Options
from cachecast.reading.positions import PlaceColumns, read_positions
from cachecast.reading.reader import read_trace
from protocol.errors import InputError
from tests.helpers import SMALL

FOLDER = Path(__file__).with_name("written")
CASES = json.loads((FOLDER / "expected.json").read_text())
NAMES = [f"clip{number * number % 7}" for number in range(40)]
# Longitude and latitude in Zurich. The first two are 281 m apart.
MASTS = [(8.54, 47.37), (8.543, 47.3715), (8.5445, 47.3691), (8.5388, 47.3722)]


def cases_of(kind):
    return [pytest.param(case, id=case["file"]) for case in CASES if case["as"] == kind]


def names_in(path, **options):
    trace = read_trace(path, Options(**options))
    return [trace.names[at] for at in trace.requests]


def sites_in(path, **columns):
    return read_positions(path, PlaceColumns.of(None, columns), random_users=5)["transmitters"]


def first_two_apart(sites):
    return math.dist(sites[0, :2], sites[1, :2])


def geojson(points, **more):
    features = [{"type": "Feature", "geometry": {"type": "Point", "coordinates": point}} for point in points]
    return json.dumps({"type": "FeatureCollection", "features": features, **more})


@pytest.mark.parametrize("case", cases_of("trace"))
def test_a_trace_is_in_the_order_of_its_requests(case):
    names = names_in(FOLDER / case["file"])
    assert list(dict.fromkeys(names)) == case["first_seen"]
    assert sum(one != other for one, other in pairwise(names)) == case["changes"]


@pytest.mark.parametrize("case", cases_of("popularity"))
def test_a_table_has_its_counts(case):
    if "or_say" in case:
        with pytest.raises(InputError, match=case["or_say"]):
            cachecast.read_popularity(FOLDER / case["file"])
    popularity = cachecast.read_popularity(FOLDER / case["file"], wide=case.get("options", [None])[-1])
    assert dict(zip(popularity.names, popularity.weights, strict=True)) == case["counts"]


@pytest.mark.parametrize("case", cases_of("sites"))
def test_sites_stand_where_they_are(case, caplog):
    sites = sites_in(FOLDER / case["file"])
    assert case.get("must_say", case.get("or_say", "")) in caplog.text
    if "must_say" not in case:
        assert sites.shape == (case["transmitters"], 2)
        assert first_two_apart(sites) == pytest.approx(case["first_two_apart"], abs=1)


@pytest.mark.slow
@pytest.mark.parametrize("case", cases_of("experiment"))
def test_an_experiment_runs_and_says_what_it_assumes(case, cli):
    done = cli.run(f"run {FOLDER / case['file']} --out out --json")
    assert case.get("must_say", "") in done.stdout + done.stderr
    assert json.loads(done.stdout)["rounds"] == 10


@pytest.mark.parametrize(
    ("headings", "form", "step"),
    [
        ("date,hour", "%Y-%m-%d,%H", timedelta(hours=1)),
        ("date,hour,minute", "%d.%m.%Y,%H,%M", timedelta(minutes=7)),
        ("year,month,day,hour_of_day", "%Y,%m,%d,%H", timedelta(hours=50)),
        ("date,hour", "%Y%m%d,%H", timedelta(hours=1)),
        ("date,time", "%Y%m%d,%H%M%S", timedelta(seconds=427)),
        ("date,time", "%Y%m%d.0,%H%M%S.0", timedelta(seconds=427)),
        ("date,time", "%Y-%m-%d,%H%M", timedelta(minutes=7)),
        ("time,date", "%H:%M,%Y%m%d", timedelta(minutes=7)),
        ("timestamp", "%Y%m%d%H%M%S", timedelta(seconds=427)),
        ("date", "%Y%m%d", timedelta(days=1)),
        ("watched_at", "%Y-%m-%d %H:%M", timedelta(minutes=7)),
        ("viewed_at", "17000000%S", timedelta(seconds=1)),
        ("day,hour", "%j,%H", timedelta(hours=5)),
        ("sec,usec", "17000000%S,%f", timedelta(microseconds=77_777)),
        ("timestamp,microseconds", "%Y-%m-%d %H:%M:%S,%f", timedelta(microseconds=77_777)),
        ("date,time", "%Y-%m-%d,%H:%M:%S EDT", timedelta(minutes=7)),
        ("time", "%a %b %d %H:%M:%S CEST %Y", timedelta(minutes=7)),
        ("time", "%Y-%m-%dT%H:%M:%S+01:00[Europe/Paris]", timedelta(minutes=7)),
        ("time", "%a %b %d %Y %H:%M:%S GMT+0100 (Central European Standard Time)", timedelta(minutes=7)),
    ],
)
def test_every_part_of_a_moment_counts(file, headings, form, step):
    rows = [f"{datetime(2030, 1, 5, 22) + at * step:{form}},{name}\n" for at, name in enumerate(NAMES)]
    shuffled = np.random.default_rng(0).permutation(rows)
    path = file(f"{headings},video\n" + "".join(shuffled))
    assert names_in(path) == NAMES
    assert read_trace(path, Options()).times[-1] == pytest.approx(39 * step.total_seconds(), abs=1e-3)


@pytest.mark.parametrize(("first", "second"), [(47496.5, 1 / 86_400), (47496.25, 1), (1.7e12, 1000)])
def test_a_spreadsheets_days_and_milliseconds_become_seconds(file, first, second):
    path = file("time,video\n" + "".join(f"{first + 7 * at * second},{name}\n" for at, name in enumerate(NAMES)))
    assert read_trace(path, Options()).times == pytest.approx(7 * np.arange(len(NAMES)))


def test_clock_digits_that_are_stored_as_numbers_have_lost_their_leading_zeros(tmp_path):
    moments = pd.date_range("2030-01-05 22:00", periods=len(NAMES), freq="427s")
    table = pd.DataFrame({"date": moments.strftime("%Y%m%d"), "time": moments.strftime("%H%M%S")}).astype(int)
    table.assign(video=NAMES)[::-1].to_parquet(tmp_path / "trace.parquet", index=False)
    assert read_trace(tmp_path / "trace.parquet", Options()).times.tolist() == [427 * at for at in range(len(NAMES))]


@pytest.mark.parametrize(
    ("form", "stray"),
    [("%Y%m%d,%H%M%S", f"{date},120000") for date in ("", "#VALUE!", "20301345")] + [("%F,%T", ",12:00:00")],
)
def test_a_row_with_no_date_beside_its_clock_time_is_named_and_left_out(file, caplog, form, stray):
    moments = pd.date_range("2030-01-05 22:00", periods=len(NAMES), freq="427s")
    rows = [f"{moment:{form}},{name}\n" for moment, name in zip(moments, NAMES, strict=True)]
    assert names_in(file(f"date,time,video\n{stray},other\n" + "".join(rows[::-1]))) == NAMES
    assert "line 2" in caplog.text


def test_a_counter_that_looks_like_dates_and_a_latency_that_looks_like_minutes_stay_what_they_are(file):
    counter = file("time,video\n" + "".join(f"{20230101 + at // 2},{name}\n" for at, name in enumerate(NAMES)))
    assert read_trace(counter, Options()).times[-1] == 19
    rows = [f"2030-01-0{1 + at // 20},{59 - at},{name}\n" for at, name in enumerate(NAMES)]
    assert names_in(file("date,time,video\n" + "".join(rows))) == NAMES


def test_a_table_keeps_the_rows_that_lack_a_date_of_their_last_viewing(file):
    path = file("title,views,last_viewed\na,3,2030-01-01\nb,2,\nc,1,2030-01-02\n")
    trace = read_trace(path, Options(), needs_order=False)
    assert [trace.names[at] for at in trace.requests] == list("aaabbc")


def test_billions_of_views_are_no_times(file):
    path = file("title,views at year end\n" + "".join(f"song{at},{3_000_000_000 - at}\n" for at in range(9)))
    assert cachecast.read_popularity(path).weights[0] == 3e9


@pytest.mark.parametrize("zone", ["%Z", "%z", "name"])
def test_a_column_of_zones_is_applied_to_local_times_and_otherwise_named(file, caplog, zone):
    moments = pd.date_range("2030-01-05 22:00", periods=len(NAMES), freq="5min", tz="UTC")
    places = ["Europe/Paris", "America/New_York", "Asia/Tokyo"] * len(NAMES)
    rows = [
        f"{moment.tz_convert(place):%Y-%m-%d %H:%M,{place if zone == 'name' else zone}},{name}\n"
        for moment, place, name in zip(moments, places, NAMES, strict=False)
    ]
    local = file("local_time,tz,video\n" + "".join(rows[::-1]))
    assert np.diff(read_trace(local, Options()).times).tolist() == [300] * 39
    assert names_in(local) == NAMES
    names_in(file("time_utc,tz,video\n" + "".join(rows)))
    assert "zones" not in caplog.text
    names_in(file("time,tz,video\n" + "".join(rows)))
    assert "the zones in 'tz' were not applied" in caplog.text


@pytest.mark.parametrize(("headings", "form"), [("ts", "17000000%S"), ("time,date", "%H:%M:%S,%Y-%m-%d")])
def test_the_time_of_a_request_wins_over_a_date_of_its_user(file, headings, form):
    moments = pd.date_range("2030-01-05 23:59:00", periods=len(NAMES), freq="1s" if headings == "ts" else "1h")
    rows = [f"u{at % 4},2019-03-1{at % 4},{moments[at]:{form}},{name}\n" for at, name in enumerate(NAMES)]
    assert names_in(file(f"user,signup_date,{headings},video\n" + "".join(rows[::-1]))) == NAMES


def test_a_latency_is_no_part_of_the_time(file):
    rows = [f"1700000000,{900 // (at + 1)},{name}\n" for at, name in enumerate(NAMES)]
    assert names_in(file("timestamp,ms,video\n" + "".join(rows))) == NAMES


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize(
    ("first", "form", "minutes"),
    [(datetime(2030, 1, 5, 22), "%H:%M", 100), (datetime(2030, 1, 5, 23), "%I:%M:%S %p", 5)],
)
def test_clock_times_go_on_past_midnight(file, first, form, minutes, direction):
    rows = [f"{first + timedelta(minutes=minutes * at):{form}},{name}\n" for at, name in enumerate(NAMES)]
    assert names_in(file("time,video\n" + "".join(rows[::direction]))) == NAMES


def test_clock_times_of_one_day_stay_so_in_any_other_order(file):
    rows = [(f"{at // 2:02}:{at % 2 * 30:02},{name},u{at % 2}\n") for at, name in enumerate(NAMES)]
    for order in (
        sorted(rows, key=lambda row: row[6:11]),
        rows[::2] + rows[1::2],
        rows[::3] + rows[1::3] + rows[2::3][::-1],
    ):
        assert names_in(file("time,video,user\n" + "".join(order))) == NAMES


def test_the_hour_that_comes_twice_in_autumn_keeps_its_order(file, caplog):
    moments = pd.date_range("2024-10-26 23:30", periods=len(NAMES), freq="5min", tz="UTC").tz_convert("Europe/Berlin")
    for form in "%Y-%m-%d %H:%M:%S", "%d/%m/%Y %H:%M %Z":
        path = file("time,video\n" + "".join(f"{at:{form}},{name}\n" for at, name in zip(moments, NAMES, strict=True)))
        assert np.diff(read_trace(path, Options()).times).tolist() == [300] * 39
        assert names_in(path, time_format=form) == NAMES
    assert "summer time" in caplog.text


def test_the_time_of_a_request_wins_over_a_date_of_its_file(file):
    rows = [f"2020-01-1{name[-1]},{name},2030-01-01 10:{at:02}\n" for at, name in enumerate(NAMES)]
    path = file("date,video,watched_at\n" + "".join(rows[::-1]))
    assert names_in(path) == NAMES
    assert names_in(path, time_column="watched_at") == NAMES
    path = file("created,video,when\n" + "".join(rows[::-1]))
    assert names_in(path) == NAMES
    assert read_trace(path, Options()).sorted_by == "'when'"


@pytest.mark.parametrize(
    ("wide", "text"),
    [
        ("columns", "hour,a,b,Total\n0,1,10,11\n1,2,,2\n2,4,20,24\nTotal,7,30,37\n"),
        ("columns", "Report\n\n;a;b\nMon;3;10,0\nTue;4;20\n"),
        ("columns", "a,b\n7,30\n"),
        ("rows", "video,0,1,2\na,1,2,4\nb,10,NA,20\n"),
        ("rows", "rank,title,2030-01-01,2030-01-02,Total\n1,b,10,20,30\n2,a,3,4,7\n"),
        ("rows", "a\t3\t4\nb\t10\t20\n"),
        ("columns", "t,a,b\n0,1,10\n60,2,20\n120,4,0\n"),
        ("columns", "Row Labels,a,b,Grand Total\n0,1,10,11\n1,2,20,22\n2,4,0,4\nGrand Total,7,30,37\n"),
        ("columns", "hour,a,b,All\n0,1,10,11\n1,2,20,22\n2,4,0,4\nAll,7,30,37\n"),
        ("columns", "hour,a,b\n0,1,10\n1,2,20\n2,4,0\nmean,2.33,10\nmax,4,20\n"),
        ("rows", "video,0,1,2,All\na,1,2,4,7\nb,10,20,0,30\nAll,11,22,4,37\n"),
        ("rows", "video,Jan,Feb,Mar,Average,%\na,1,2,4,2.33,18.9\nb,10,20,0,10,81.1\n"),
    ],
)
def test_a_wide_table_is_added_up(file, wide, text):
    popularity = cachecast.read_popularity(file(text), wide=wide)
    assert dict(zip(popularity.names, popularity.weights, strict=True)) == {"a": 7, "b": 30}


@pytest.mark.parametrize(
    ("wide", "text"), [("columns", "hour,Max,All\n0,3,10\n1,4,20\n"), ("rows", "video,0,1\nMax,3,4\nAll,10,20\n")]
)
def test_a_file_in_a_wide_table_may_be_named_like_a_summary(file, wide, text):
    popularity = cachecast.read_popularity(file(text), wide=wide)
    assert dict(zip(popularity.names, popularity.weights, strict=True)) == {"Max": 7, "All": 30}


def test_a_first_column_that_is_only_guessed_to_be_the_time_is_named(file, caplog):
    cachecast.read_popularity(file("hour,a,b\n0,1,10\n1,2,20\n2,4,0\n"), wide="columns")
    assert not caplog.text
    cachecast.read_popularity(file("slot,a,b\n0,1,10\n1,2,20\n2,4,0\n"), wide="columns")
    assert "did not add up 'slot'" in caplog.text


def test_a_wide_table_may_be_parquet_a_workbook_or_a_matrix(tmp_path):
    frame = pd.DataFrame({"1": [1] * 1500, "2": [3] * 1500}, index=pd.date_range("2030-01-01", periods=1500))
    frame.to_parquet(tmp_path / "wide.parquet")
    frame.to_excel(tmp_path / "wide.xlsx")
    np.save(tmp_path / "wide.npy", frame.to_numpy())
    for path in tmp_path.iterdir():
        popularity = cachecast.read_popularity(path, wide="columns")
        assert dict(zip(popularity.names, popularity.weights, strict=True)) == {"1": 1500, "2": 4500}


def test_names_beside_counts_in_plain_hdf5_are_kept(tmp_path):
    with h5py.File(tmp_path / "counts.h5", "w") as document:
        document["names"] = ["café", "b"]
        document["counts"] = [5, 2]
    assert list(cachecast.read_popularity(tmp_path / "counts.h5").names) == ["café", "b"]


@pytest.mark.parametrize("rows", [50, 40_000])
def test_an_ideographic_space_belongs_to_its_name_in_a_file_of_any_length(file, rows):
    names = ["進撃\u3000第1話", "b", "c", "d", "e"]
    popularity = cachecast.read_popularity(file("".join(f"{1700000000 + at} {names[at % 5]}\n" for at in range(rows))))
    assert dict(zip(popularity.names, popularity.weights, strict=True)) == dict.fromkeys(names, rows / 5)


def mercator(longitude, latitude):
    return [6378137 * math.radians(longitude), 6378137 * math.log(math.tan(math.radians(45 + latitude / 2)))]


@pytest.mark.parametrize(
    "text",
    [
        geojson([mercator(*mast) for mast in MASTS], crs={"properties": {"name": "urn:ogc:def:crs:EPSG::3857"}}),
        geojson(MASTS, crs={"properties": {"name": "urn:ogc:def:crs:OGC:1.3:CRS84"}}),
        json.dumps({"version": 0.6, "elements": [{"type": "node", "id": 1, "lon": x, "lat": y} for x, y in MASTS]}),
        "id,the_geom\n" + "".join(f"1,POINT ({x} {y})\n" for x, y in MASTS),
        "WKT;id\n" + "".join(f"Point({x} {y});1\n" for x, y in [*MASTS, (0, 0)]),
        "X,Y,lon,lat\n" + "".join("{},{},{},{}\n".format(*mercator(*mast), *mast) for mast in MASTS),
        "lon,lat\n" + "".join(f"{x},{y}\n" for x, y in [*MASTS * 6, ("", ""), (47.37, 8.54)]),
    ],
    ids=["Web Mercator", "CRS84", "Overpass", "WKT", "WKT with a stray", "a grid beside degrees", "strays"],
)
def test_the_same_masts_are_as_far_apart_in_every_form(file, text):
    assert first_two_apart(sites_in(file(text))) == pytest.approx(281, abs=1)


def test_kml_may_be_packed(tmp_path):
    with zipfile.ZipFile(tmp_path / "masts.kmz", "w") as archive:
        archive.write(FOLDER / "masts.kml", "doc.kml")
        archive.writestr("files/pin.png", b"\x89PNG")
    assert first_two_apart(sites_in(tmp_path / "masts.kmz")) == pytest.approx(281, abs=1)


def test_a_grid_in_metres_is_used_even_beside_degrees(file):
    sites = sites_in(file("x,y,lon,lat\n1000,2000,8.54,47.37\n1226.6,2166.8,8.543,47.3715\n"))
    assert sites.tolist() == [[1000, 2000], [1226.6, 2166.8]]


def test_a_height_may_have_its_unit_and_an_elevation_is_one_only_if_named(file):
    rows = [f"{x},{y},{height}\n" for (x, y), height in zip(MASTS, ["18 m", "25m", "100 ft", ""], strict=True)]
    assert sites_in(file("lon,lat,height\n" + "".join(rows)))[:, 2].tolist() == pytest.approx([18, 25, 30.48, 10])
    assert sites_in(FOLDER / "elevation.geojson", z="z")[0, 2] == 1609


def test_an_agent_is_added_in_the_degrees_that_its_topology_was_made_from(cachecast_testbed, tmp_path):
    points = read_positions(FOLDER / "masts.kml", PlaceColumns.of(None, None), random_users=SMALL.users)
    cachecast.save_topology(cachecast.Topology.from_positions(**points), tmp_path / "town.json")
    bed = cachecast_testbed(SMALL, cachecast.zipf(8, 1), topology=tmp_path / "town.json", clock="virtual")
    bed.add(position=MASTS[1])
    bed.controller.restart()
    bed.add(position=MASTS[2][::-1])
    bed.add(position=[20, 30])
    expected = [*points["transmitters"][1:3], [20, 30]]
    assert bed._client.topology().transmitter_positions[4:] == pytest.approx(np.array(expected), abs=0.01)


@pytest.mark.parametrize("quote", ["", '"'])
def test_the_system_of_extended_wkt_counts_though_it_ends_with_a_semicolon(file, quote):
    points = ["SRID=3857;POINT({} {})".format(*mercator(*mast)) for mast in MASTS]
    path = file("id,geom\n" + "".join(f"{at},{quote}{point}{quote}\n" for at, point in enumerate(points)))
    assert first_two_apart(sites_in(path)) == pytest.approx(281, abs=1)


def test_a_map_in_a_grid_with_no_name_gets_a_warning(file, caplog):
    sites_in(file(geojson([mercator(*mast) for mast in MASTS])))
    assert "a grid with no name for metres" in caplog.text
