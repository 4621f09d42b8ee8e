import json
import threading
from functools import partial

import numpy as np
import pytest
import sigmf

import cachecast
from cachecast.radio.fec import decoder
from protocol import fec, modes
from protocol.ldpc import LdpcCode, wimax
from protocol.thresholds import PENALTY_DB, THRESHOLDS_DB
from tests.helpers import SMALL, make_library
from tests.thresholds import frame_error_rate

ZIPF = cachecast.zipf(40, 0.8)
# IEEE 802.11n's (648, 540) code, up to its first parity column.
WIFI = LdpcCode(
    [
        [17, 13, 8, 21, 9, 3, 18, 12, 10, 0, 4, 15, 19, 2, 5, 10, 26, 19, 13, 13, 1],
        [3, 12, 11, 14, 11, 25, 5, 18, 0, 9, 2, 26, 26, 10, 24, 7, 14, 20, 4, 2, None],
        [22, 16, 4, 3, 10, 21, 12, 5, 21, 14, 19, 5, None, 8, 5, 18, 11, 5, 5, 15, 0],
        [7, 7, 14, 14, 4, 16, 16, 24, 24, 10, 1, 7, 15, 6, 10, 26, 8, 18, 21, 14, 1],
    ],
    27,
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("code", "ebn0_db", "published", "frames"),
    [
        (wimax("1/2", 576), 1.5, 1.34e-1, 600),
        (wimax("1/2", 576), 2.0, 1.41e-2, 4000),
        (wimax("1/2", 576), 2.5, 6.36e-4, 15_000),
        (WIFI, 3.5, 8.62e-2, 800),
        (WIFI, 4.0, 8.95e-3, 5000),
        (WIFI, 4.5, 4.76e-4, 15_000),
    ],
    ids=["WiMAX 1.5", "WiMAX 2.0", "WiMAX 2.5", "Wi-Fi 3.5", "Wi-Fi 4.0", "Wi-Fi 4.5"],
)
def test_the_decoder_is_within_a_fifth_of_a_db_of_the_published_curves(code, ebn0_db, published, frames):
    """AFF3CT's reference curves for BPSK, which Gray QPSK equals at the same Eb/N0."""
    sinr_db = ebn0_db + 10 * np.log10(2 * code.message_bits / code.length)
    # The Wi-Fi curve was published for ten iterations. Our forty do 0.2 dB better.
    iterations = 10 if code is WIFI else decoder.ITERATIONS
    assert frame_error_rate(code, 2, sinr_db + 0.2, frames, iterations) < published
    assert frame_error_rate(code, 2, sinr_db - 0.2, frames, iterations) > published


@pytest.mark.parametrize("length", modes.LENGTHS)
@pytest.mark.parametrize("rate", modes.RATES)
def test_each_threshold_is_where_its_code_starts_to_work(rate, length):
    # A short code's curve is less steep.
    step_db, lost_share = (0.7, 0.05) if length == modes.LENGTHS[-1] else (1.2, 0.1)
    for bits, threshold in THRESHOLDS_DB[rate].items():
        needed_db = threshold + PENALTY_DB[length]
        assert frame_error_rate(wimax(rate, length), bits, needed_db, 200) < lost_share
        assert frame_error_rate(wimax(rate, length), bits, needed_db - step_db, 80) > lost_share


@pytest.mark.parametrize("length", modes.LENGTHS)
@pytest.mark.parametrize("rate", modes.RATES)
def test_a_codeword_meets_every_check_and_a_wrong_bit_fails_the_crc(rate, length):
    code, payload = wimax(rate, length), np.arange(20, dtype=np.uint8)
    word = np.unpackbits(fec.encode([(rate, length, payload)]).content)
    assert [word[bits].sum() % 2 for bits in code.checks()] == [0] * (length - code.message_bits)
    messages = np.tile(word[: code.message_bits], (2, 1))
    messages[1, 5] ^= 1
    payloads, has_crc = fec.checked_payloads(messages)
    assert payloads[0, :20].tolist() == payload.tolist()
    assert has_crc.tolist() == [True, False]


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    folder = tmp_path_factory.mktemp("library")
    return folder, make_library(folder, dict.fromkeys(ZIPF.names, 6000))


@pytest.fixture(scope="module")
def bed(library):
    with cachecast.Testbed(SMALL, ZIPF, scheme="uniform", library=library[0], in_process=True) as bed:
        yield bed


@pytest.mark.parametrize(("snr_db", "most"), [(0, 3), (10, 2.5), (20, 1.9), (30, 1.9)])
def test_every_file_gets_through_noise_in_little_more_than_the_ideal_time(bed, library, tmp_path, snr_db, most):
    report = bed.deliver(fec=True, snr_db=snr_db, bandwidth=1e6, coherence=500, out=tmp_path)
    assert [(tmp_path / f"0/{u.user}/{u.file}").read_bytes() == library[1][u.file] for u in report.users] == [True] * 24
    planned = cachecast.plan(SMALL, ZIPF, scheme="uniform", snr_db=snr_db, bandwidth=1e6, file_size=6000)
    assert report.ideal_seconds == pytest.approx(planned.seconds.mean)
    assert 1 < report.seconds / report.ideal_seconds < most


def test_agents_that_take_no_trains_give_the_same_delivery(bed, monkeypatch):
    options = {"fec": True, "snr_db": 20, "csi_error": 0.05, "seed": 2}
    with_trains = bed.deliver(**options)
    monkeypatch.setattr("cachecast.radio.fec.code.TRAIN", "what no agent has")
    monkeypatch.setattr(fec, "encode", partial(only_single_codewords, fec.encode))
    assert bed.deliver(**options) == with_trains
    assert with_trains.ok


def only_single_codewords(encode, blocks):
    words = encode(blocks)
    if threading.current_thread() is not threading.main_thread():
        assert max(words.bits) <= 2304, "an agent was sent a train"
    return words


def test_without_a_code_noise_loses_files_and_the_report_points_to_fec(bed):
    report = bed.deliver(snr_db=20)
    assert not report.ok
    assert "--fec" in report.notes[0]
    assert "decoded wrongly" in report.users[0].reason


@pytest.mark.parametrize("scheme", ["paper", "merged"])
def test_split_copies_uneven_sizes_and_a_crowd_all_get_through(cachecast_testbed, tmp_path, scheme):
    make_library(tmp_path, {str(n): 0 if n == 9 else 1 + 300 * (n - 1) for n in range(1, 21)})
    bed = cachecast_testbed(SMALL, cachecast.zipf(20, 1.3), scheme=scheme, library=tmp_path, in_process=True)
    assert (
        bed.deliver(
            requests=["20"] * 12 + [None] + [str(n) for n in range(1, 12)], fec=True, snr_db=12, coherence=100
        ).decoded
        == 23
    )


def test_a_crowd_is_reached_by_one_broadcast_sooner_than_by_a_stream_each(cachecast_testbed):
    seconds = {}
    for scheme in "paper", "merged":
        bed = cachecast_testbed(SMALL, ZIPF, scheme=scheme, file_size=8000, in_process=True)
        report = bed.deliver(requests=["40"] * 24, fec=True, snr_db=15, coherence=500)
        seconds[scheme] = report.ok and report.seconds
    assert 0 < seconds["merged"] < seconds["paper"] / 3


def test_a_hopeless_link_ends_with_the_reason(bed, cli):
    done = cli.run("deliver --fec --snr-db -40 --state", bed.state, status=1)
    assert "hopeless" in done.stdout
    assert "--snr-db" in cli.refuses("deliver --fec --state", bed.state)


def test_failed_blocks_are_sent_again_and_every_symbol_is_counted(bed):
    random, calls = np.random.default_rng(0), []

    def now_and_then_jammed(samples, gains):
        calls.append(samples.shape[1])
        noise = random.standard_normal((len(gains), samples.shape[1])) * (9 if len(calls) % 10 == 5 else 0.01)
        return gains @ samples + noise

    report = bed.deliver(fec=True, snr_db=25, bandwidth=1, coherence=500, channel=now_and_then_jammed, pilots=16)
    assert report.ok
    assert report.retransmissions > 0
    assert report.seconds == sum(calls)


def test_a_channel_that_carries_nothing_delivers_nothing(bed, tmp_path):
    report = bed.deliver(requests=["1", "2"], fec=True, snr_db=20, channel=lambda x, h: 0 * h @ x, out=tmp_path)
    assert report.decoded == 0
    assert list(tmp_path.rglob("*/*/*")) == []
    assert "hopeless" in report.users[0].reason
    with pytest.raises(cachecast.InputError, match="user, time"):
        bed.deliver(channel=lambda samples, gains: samples[0])


def test_a_users_channel_carries_uncoded_delivery_too(bed):
    assert bed.deliver(channel=lambda samples, gains: gains @ samples).ok
    assert bed.deliver(channel=lambda samples, gains: np.roll(gains @ samples, 1, axis=1)).decoded == 0


def test_a_poor_channel_estimate_costs_time_with_a_code_and_files_without(bed):
    perfect, poor = (bed.deliver(fec=True, snr_db=30, csi_error=error) for error in (0, 0.05))
    assert poor.ok
    assert poor.ideal_seconds == perfect.ideal_seconds
    assert poor.seconds > 1.25 * perfect.seconds
    assert "--csi-error of 0.05" in poor.notes[0]
    uncoded = bed.deliver(csi_error=0.05)
    assert uncoded.decoded < 6
    assert bed.deliver().decoded == 24


def test_it_says_when_padding_rules(cachecast_testbed):
    report = cachecast_testbed(SMALL, ZIPF, file_size=12, in_process=True).deliver(fec=True, snr_db=20)
    assert report.ok
    assert "padding" in report.notes[0]


@pytest.mark.parametrize("flags", ["--fec --snr-db 20 --bandwidth 1MHz", "--snr-db 200 --bandwidth 1MHz"])
def test_a_recording_is_valid_sigmf_of_all_that_was_on_the_air(bed, cli, tmp_path, flags):
    report = cli.json(f"deliver {flags} --record air --state", bed.state)
    paths = sorted((tmp_path / "air").glob("*.sigmf-meta"))
    assert [path.stem for path in paths] == ["tx-0", "tx-1", "tx-2", "tx-3", "user-0", "user-1", "user-2"]
    recordings = [sigmf.sigmffile.fromfile(str(path)) for path in paths]
    for recording in recordings:
        recording.validate()
    samples = np.array([recording.read_samples() for recording in recordings])
    assert samples.shape[1] == round(report["seconds"] * 1e6 if report["seconds"] else report["airtime"] * 6000)
    assert (abs(samples[:4]) ** 2).sum(axis=0).mean() == pytest.approx(1, abs=0.1)
    if "--fec" not in flags:
        assert np.linalg.matrix_rank(samples, tol=1e-2) == 4
    assert json.loads(paths[0].read_text())["global"]["core:datatype"] == "cf32_le"
    assert "another folder" in cli.refuses(f"deliver {flags} --record air --state", bed.state)


def test_a_recording_past_the_limit_is_refused_before_it_starts(bed, tmp_path):
    with pytest.raises(cachecast.InputError, match="limit"):
        bed.deliver(rounds=300, modulation="bpsk", record=tmp_path / "air")
    assert not (tmp_path / "air").exists()
