"""Places, gains and arrays as people have them. `samples` has small made-up files, and their right values."""

import gzip
import json
import zipfile
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io

import cachecast
from cachecast.reading import contents
from cachecast.reading.delivery_arrays import read_array
from cachecast.reading.gains import gains_of

CASES = Path(__file__).with_name("samples")
EXPECTED = json.loads((CASES / "expected.json").read_text())
GAINS = np.load(CASES / "reference-gains.npy")
ARRAY = [list(row) for row in ("**12", "*1*3", "*23*", "1**4", "2*4*", "34**")]
CELLS = [[-1 if cell == "*" else int(cell) for cell in row] for row in ARRAY]


def keywords(case):
    flags = case.get("options", [])
    return {flag.removeprefix("--"): value for flag, value in zip(flags[::2], flags[1::2], strict=True)}


def cases(kind):
    chosen = [case for case in EXPECTED if case["as"] == kind]
    return pytest.mark.parametrize("case", chosen, ids=[case["file"] for case in chosen])


def file_of(folder, text, name="input.csv"):
    (folder / name).write_text(text)
    return folder / name


@cases("positions")
def test_a_list_of_sites_gives_its_losses(case):
    topology = cachecast.load_topology(CASES / case["file"], **keywords(case))
    assert topology.loss_db == pytest.approx(np.array(case["loss_db"]), abs=0.2)


@cases("array")
def test_an_array_from_a_paper_is_delivered_in_its_airtime(case):
    network = cachecast.Network(users=4, transmitters=2, tx_cache=1, rx_cache=0.5, states=2)
    with cachecast.Testbed(network, cachecast.zipf(4, 0), scheme="uniform", file_size=1200, clock="virtual") as bed:
        report = bed.deliver(array=CASES / case["file"], **keywords(case))
    assert report.ok
    assert report.airtime == pytest.approx(case["airtime"], abs=1e-3)
    assert "as 4 users" in report.notes[0]


@cases("gains")
def test_gains_are_the_same_numbers_or_are_questioned(case):
    path = f"{CASES / case['file']}" + (f"::{case['member']}" if "member" in case else "")
    if "same_as" in case:
        assert gains_of(path, keywords(case).get("axes")) == pytest.approx(GAINS)
    else:
        with pytest.raises(cachecast.InputError, match=r"decibels.*--topology"):
            gains_of(path, None)


@cases("popularity")
def test_a_log_or_a_table_gives_its_counts(case):
    options = keywords(case) | ({"count_column": "sessions"} if case["file"].endswith(".json") else {})
    popularity = cachecast.read_popularity(CASES / case["file"], **options)
    assert dict(zip(popularity.names, popularity.weights, strict=True)) == case["counts"]


def test_what_is_in_doubt_names_the_way_out(tmp_path, caplog):
    table = file_of(tmp_path, "time,event,video\n1,play,a\n2,stop,a\n3,play,b\n4,play,a\n")
    for path, way_out in (
        (CASES / "stream-events.log", "--only x-event=play"),
        (CASES / "numbered-titles.txt", "--format lines"),
        (table, "--only event=play"),
    ):
        cachecast.read_popularity(path)
        assert way_out in caplog.text
    assert cachecast.read_popularity(table, only="event=play").weights.tolist() == [2, 1]
    cachecast.load_topology(file_of(tmp_path, "kind,x,y,EIRP (dBm)\ntx,0,0,40\nuser,30,40,0\n"))
    assert "did not use 'EIRP (dBm)'" in caplog.text
    for read, name, way_out in (
        (cachecast.load_topology, "degrees-as-xy.csv", "--units degrees"),
        (read_array, "nan-stars.m", "--star"),
        (lambda path: gains_of(path, None), "workspace.mat", "'H', 'Hhat'.*FILE::NAME"),
        (cachecast.read_popularity, "name-in-list.json", "--count-column"),
    ):
        with pytest.raises(cachecast.InputError, match=way_out):
            read(CASES / name)


# A thousandth of a degree along the equator is 111.32 m, and the mast is 10 m up.
ON_THE_EQUATOR = 30.5 + 36.7 * np.log10(np.hypot(111.32, 10))


def point(longitude, **properties):
    return {"type": "Feature", "geometry": {"type": "Point", "coordinates": [longitude, 0]}, "properties": properties}


@pytest.mark.parametrize(
    "text",
    [
        "Licensed sites, 2030\n\nType;Latitude;Longitude\nmast;0;179,9995\nhousehold;0;-179,9995\n",
        'kind,address,x,y\ntx,"Hill Road\nUpton",0,0\nuser,,111.32,0\n',
        "kind,x,y\n,deg,deg\ntx,20,0\nuser,20.001,0\n",
        "kind,x (km),y (km),Antenna height (ft)\ntx,0,0,32.808\nuser,0.11132,0,\n",
        "kind\tlat\tlng\ntx\t0°0′0″N\t20°0′0″W\nuser\t0°0′0″N\t20°0′3.6″W\n",
        "| kind | x | y |\n|---|---|---|\n| tx | 0 | 0 |\n| user | 111.32 | 0 |\n",
        json.dumps({"type": "FeatureCollection", "features": [point(20, role="tx"), point(20.001, role="user")]}),
        json.dumps([{"kind": "AP", "lon": 20, "lat": 0}, {"kind": "UE", "lon": 20.001, "lat": 0}]),
    ],
)
def test_places_are_read_in_their_own_units(tmp_path, text):
    assert cachecast.load_topology(file_of(tmp_path, text)).loss_db.item() == pytest.approx(ON_THE_EQUATOR, abs=0.01)


def test_sites_and_users_come_from_separate_sheets_files_or_archives(tmp_path):
    book = openpyxl.Workbook()
    for name, longitude in ("masts", 20), ("homes", 20.001):
        sheet = book.create_sheet(name)
        for row in ["A survey"], [], [None, "Site", "Lat", "Lon"], [None, "Hill", 0, longitude]:
            sheet.append(row)
    book.save(tmp_path / "town.xlsx")
    with pytest.raises(cachecast.InputError, match="'masts', 'homes'"):
        cachecast.load_topology(tmp_path / "town.xlsx")
    (tmp_path / "homes.csv.gz").write_bytes(gzip.compress("lon,lat\n20.001,0\n".encode("utf-16")))
    pd.DataFrame({"lon": [20.001], "lat": [0]}).to_parquet(tmp_path / "homes.parquet")
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        archive.writestr("a.csv", "lon,lat\n21,0\n")
        archive.writestr("homes.csv", "lon,lat\n20.001,0\n")
    for users in "town.xlsx::homes", "homes.csv.gz", "homes.parquet", "all.zip::homes":
        topology = cachecast.load_topology(tmp_path / "town.xlsx::masts", user_positions=tmp_path / users)
        assert topology.loss_db.item() == pytest.approx(ON_THE_EQUATOR, abs=0.01)


def test_a_matrix_is_never_picked_by_the_order_of_the_names(tmp_path):
    losses = np.array([[90.0, 100], [110, 95]])
    np.savez(tmp_path / "place.npz", distance=losses * 2, loss=losses)
    with pytest.raises(cachecast.InputError, match="several matrices"):
        cachecast.load_topology(tmp_path / "place.npz", 120)
    with h5py.File(tmp_path / "place.h5", "w") as file:
        file["run/loss"] = losses
    titled = file_of(tmp_path, "Losses at 2.4 GHz,,\n,AP1,AP2\n,dB,dB\nUE1,90,100\nUE2,110,95\n")
    noted = file_of(tmp_path, "AP1,user,AP2,note\n90,u1,100,checked\n110,u2,95,new\n", "noted.csv")
    for path in tmp_path / "place.npz::loss", tmp_path / "place.h5", titled, noted:
        assert cachecast.load_topology(path, 120).loss_db.tolist() == losses.tolist()


def test_gains_come_in_the_layouts_of_other_tools(tmp_path):
    scipy.io.savemat(tmp_path / "v4.mat", {"H": GAINS[0]}, format="4")
    assert gains_of(tmp_path / "v4.mat", None) == pytest.approx(GAINS[0])
    by_antenna = GAINS.transpose(2, 0, 1)
    assert gains_of(by_antenna, "transmitter,block,user") == pytest.approx(GAINS)
    by_path = np.stack([0.25 * GAINS, 0.75 * GAINS]).transpose(2, 3, 0, 1)
    assert gains_of(by_path, "user,transmitter,path,block") == pytest.approx(GAINS)
    with pytest.raises(cachecast.InputError, match="does not fit the shape"):
        gains_of(by_path, "user,transmitter,_,block")


def pasted(start="", cell="{}", between=" ", line="{}\n", end="", star="*"):
    def text_of(row):
        return between.join(cell.format(star if entry == "*" else entry) for entry in row)

    return start + "".join(line.format(text_of(row), number) for number, row in enumerate(ARRAY, 1)) + end


TEX = {"between": " & ", "line": "{} \\\\\n"}


@pytest.mark.parametrize(
    "text",
    [
        pasted(
            "\\begin{equation}\\label{eq:p}\n\\mathbf{P}=\\begin{pmatrix}\n",
            end="\\end{pmatrix}.\\end{equation}",
            **TEX,
        ),
        pasted("\\left(\\begin{array}{*{4}{c}}\n", "\\mathbf{{{}}}", end="\\end{array}\\right)", star="\\ast", **TEX),
        pasted("\\begin{tabular}{@{}cccc@{}}\\toprule\n", "\\cellcolor{{blue!20}}${}$", end="\\end{tabular}", **TEX),
        pasted("\\begin{bmatrix}", "\\textcolor[rgb]{{1,0,0}}{{{}}}\\,", " & ", "{} \\\\[2pt]\n", "\\end{bmatrix}"),
        pasted("P=\\bordermatrix{ & 1 & 2 & 3 & 4 \\cr\n", between="&", line="{1}2 & {0}\\cr\n", end="}"),
        pasted(
            "\\caption{A $(4,6,3,4)$ PDA}\\begin{tabular}{l|cccc}\n\\multicolumn{5}{c}{Users}\\\\ & $U_1$ & $U_2$ & "
            "$U_3$ & $U_4$\\\\\n",
            between=" & ",
            line="$W_{{n,{1}}}$ & {0} \\\\\\cline{{2-5}}\n",
            end="\\end{tabular}",
        ),
        pasted("P =\n⎡\n⎢⎢⎣\n", end="⎤\n⎥⎥⎦ , (12)\n", star="∗"),
        pasted("Table 2: an array for 4 users\n", end="Note that * means cached.\n"),
        pasted("| | 1 | 2 | 3 | 4 |\n|:-|:-:|:-:|:-:|:-:|\n", "**{}**", " | ", "| {1} | {0} |\n", star="\\*").replace(
            "**\\***", "\\*"
        ),
        pasted("subfile,user 1,user 2,user 3,user 4\n", between=",", line="{1},{0}\n"),
        pasted("User 1 User 2 User 3 User 4\n", line="Subfile {1}: {0}\n"),
        pasted("\tU1\tU2\tU3\tU4\n", between="\t", line="W{1}\t{0}\n"),
        "User 4,note,User 1,User 2,User 3\n" + "".join(f"{row[3]},checked,{','.join(row[:3])}\n" for row in ARRAY),
        pasted("P = np.array([", "'{}'", ", ", "[{}],\n", "])"),
    ],
)
def test_one_array_is_read_however_it_was_pasted(tmp_path, text):
    assert read_array(file_of(tmp_path, text)).cells.tolist() == CELLS


def test_an_array_may_be_a_matrix_or_a_sheet_with_a_number_for_the_star(tmp_path):
    zeros = np.array(CELLS).clip(0)
    np.save(tmp_path / "p.npy", zeros)
    scipy.io.savemat(tmp_path / "p.mat", {"P": np.where(zeros, zeros, np.nan), "K": 4})
    pd.DataFrame(ARRAY, columns=[f"User {user}" for user in range(4)]).to_excel(tmp_path / "p.xlsx")
    for name, star in ("p.npy", "0"), ("p.mat", "nan"), ("p.xlsx", None):
        assert read_array(tmp_path / name, star).cells.tolist() == CELLS
    with pytest.raises(cachecast.InputError, match="Row 1 of the array has 'l'"):
        read_array(file_of(tmp_path, pasted().replace("1", "l", 1)))


def test_a_file_past_the_limit_is_refused_before_it_is_parsed(tmp_path, monkeypatch):
    monkeypatch.setattr(contents, "MAX_VALUES", 100)
    with pytest.raises(cachecast.InputError, match="over the limit"):
        cachecast.load_topology(file_of(tmp_path, '{"loss_db": [' + "[90, 91], " * 99))
