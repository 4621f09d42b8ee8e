"""Each part of the radio, swapped for a user's own."""

import dataclasses

import numpy as np
import pytest
import scipy.io
import scipy.stats
from scipy.special import exp1

import cachecast
from cachecast.radio.chunk import Chunk
from cachecast.radio.fec.code import check_can_encode
from cachecast.radio.fec.receivers import CodedReceivers
from cachecast.radio.noise import QuickNoise
from controller.delivery.schedule import Part
from controller.scheduling.backlog import Codeword
from controller.scheduling.pieces import SubfilePiece
from controller.scheduling.precoders import Precoder
from protocol import fec
from protocol.control import Location
from tests.helpers import SMALL

ZIPF = cachecast.zipf(40, 0.8)
NAMES = [str(n) for n in range(1, 25)]


@pytest.fixture(scope="module")
def bed():
    with cachecast.Testbed(SMALL, ZIPF, scheme="uniform", file_size=3000, in_process=True) as bed:
        yield bed


def gaussian(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal((*shape, 2)).view(complex)[..., 0] / 2**0.5


def with_noise(snr_db, factor=1.0):
    random = np.random.default_rng(0)

    def channel(samples, gains):
        noise = random.standard_normal((len(gains), samples.shape[1], 2)).view(complex)[..., 0]
        return factor * gains @ samples + noise * (10 ** (-snr_db / 10) / 2) ** 0.5

    return channel


def test_given_gains_reach_the_precoder_the_air_and_the_receivers(bed):
    gains = gaussian(5, 24, 4).astype(np.complex64)
    seen = set()

    def channel(samples, present):
        seen.update(row.tobytes() for row in present)
        return present @ samples

    assert bed.deliver(fec=True, snr_db=20, gains=gains, coherence=200, channel=channel).ok
    assert len(seen) > 24
    assert seen <= {row.tobytes() for row in gains.reshape(-1, 4)}
    weak, strong = (bed.deliver(fec=True, snr_db=20 + db, gains=gains * 10 ** (-db / 20)) for db in (60, 0))
    assert weak.ok
    assert weak.seconds == pytest.approx(strong.seconds, rel=0.03)
    assert bed.deliver(gains=gains[0]).ok


def test_one_fixed_block_with_twin_and_deaf_users_ends(bed):
    gains = gaussian(24, 4)
    gains[3] = gains[0]
    gains[5] = 0
    gains[6] *= 1e-4
    report = bed.deliver(requests=NAMES, fec=True, snr_db=20, gains=gains)
    assert {user.user: "cannot be reached" in user.reason for user in report.users if not user.arrived} == {5: 1, 6: 1}


def test_gains_come_from_npy_and_mat_files(bed, cli, tmp_path):
    gains = gaussian(3, 24, 4)
    np.save(tmp_path / "gains.npy", gains)
    scipy.io.savemat(tmp_path / "gains.mat", {"H": gains, "snr": 20})
    expected = bed.deliver(fec=True, snr_db=20, gains=gains).seconds
    assert bed.deliver(fec=True, snr_db=20, gains=tmp_path / "gains.mat").seconds == expected
    report = cli.json("deliver --fec --snr-db 20 --gains gains.npy --plot times.png --state", bed.state)
    assert report["seconds"] == expected == max(user["seconds"] for user in report["users"])
    assert (tmp_path / "times.png").read_bytes().startswith(b"\x89PNG")
    for wrong, cause in (gains.swapaxes(1, 2), r"\(any, 24, 4\)"), (gains * np.nan, "not a number"):
        with pytest.raises(cachecast.InputError, match=cause):
            bed.deliver(gains=wrong)


def test_a_flat_loss_in_a_users_channel_costs_what_that_much_less_snr_does(bed):
    lossy = bed.deliver(fec=True, snr_db=20, coherence=300, channel=with_noise(20, factor=10 ** (-3 / 20)))
    lower = bed.deliver(fec=True, snr_db=17, coherence=300)
    assert lossy.ok
    assert lossy.seconds == pytest.approx(lower.seconds, rel=0.08)
    assert "3.0 dB worse" in lossy.notes[0] or "3.1 dB worse" in lossy.notes[0]


@pytest.mark.parametrize("options", [{}, {"fec": True, "snr_db": 20}])
@pytest.mark.parametrize("factor", [0.9, -1j])
def test_receivers_learn_a_noiseless_factor(bed, options, factor):
    report = bed.deliver(channel=lambda samples, gains: factor * gains @ samples, **options)
    assert report.ok
    assert report.retransmissions == 0


def test_counted_pilots_cost_time_and_few_cost_accuracy(bed):
    free, few, many = (bed.deliver(fec=True, snr_db=20, pilots=count) for count in (None, 1, 64))
    assert free.ok
    assert few.ok
    assert many.ok
    assert min(few.seconds, many.seconds) > 1.1 * free.seconds


def test_the_built_in_precoders_are_the_textbooks():
    gains = gaussian(3, 4).astype(np.complex64)
    adjoint = gains.conj().T
    expected = {
        "zf": np.linalg.pinv(gains).T,
        "rzf": (adjoint @ np.linalg.inv(gains @ adjoint + 0.5 * np.eye(3))).T,
        "mrt": gains.conj(),
    }
    for name, beams in expected.items():
        found = Precoder(name, "total", 4).beams(gains, [range(4)] * 3, ~np.eye(3, dtype=bool), np.full(3, 0.5))
        assert found == pytest.approx(beams, abs=1e-5)


@pytest.mark.parametrize("seed", range(20))
def test_a_beam_is_the_textbooks_for_any_holders_avoided_users_and_path_loss(seed):
    random = np.random.default_rng(seed)
    users, transmitters, streams = random.integers(2, 9, 3)
    losses = 10 ** random.uniform(-3, 0, (users + 1, 1))
    gains = (gaussian(users + 1, transmitters) * losses).astype(np.complex64)
    own = random.integers(0, users, streams)
    avoided = (random.random((streams, users)) < 0.6) & (np.arange(users) != own[:, None])
    avoided[0, own[0] - 1] = True
    holders = [sorted(random.choice(transmitters, random.integers(1, transmitters + 1), replace=False)) for _ in own]
    noise = 10 ** random.uniform(-6, 0, streams)
    found = Precoder("rzf", "total", transmitters).beams(gains, holders, avoided, noise, users=own)
    for stream, its_holders in enumerate(holders):
        rows = gains[np.ix_([own[stream], *np.flatnonzero(avoided[stream])], its_holders)].astype(complex)
        adjoint = rows.conj().T
        expected = np.zeros(transmitters, dtype=complex)
        expected[its_holders] = (adjoint @ np.linalg.inv(rows @ adjoint + noise[stream] * np.eye(len(rows))))[:, 0]
        assert found[stream] == pytest.approx(expected, abs=1e-5 * abs(expected).max())


def test_with_more_users_than_holders_zero_forcing_leaks_as_little_as_it_can():
    """It is then the least squares in which each user's leak counts against that user's own strength."""
    gains = gaussian(5, 2).astype(np.complex64)
    found = Precoder("zf", "total", 2).beams(gains, [range(2)] * 5, ~np.eye(5, dtype=bool), np.zeros(5))
    strengths = np.linalg.norm(gains, axis=1, keepdims=True)
    assert found == pytest.approx(np.linalg.pinv(gains / strengths).T / strengths, abs=0.02)


@pytest.mark.parametrize(
    ("users", "avoided"), [([0, 3], (2, 3)), ([-1, 0], (2, 3)), ([0, 1], (2, 4)), ([0, 1], (1, 3))]
)
def test_streams_that_do_not_match_the_estimate_never_reach_the_kernel(users, avoided):
    precoder = Precoder("zf", "total", 4)
    with pytest.raises(ValueError, match="do not match"):
        precoder.beams(gaussian(3, 4), [range(4)] * 2, np.ones(avoided, bool), np.zeros(2), users=np.array(users))


def test_each_precoder_gets_every_file_through_and_nulling_wins_at_a_high_snr(bed):
    def own(gains):
        return np.linalg.pinv(gains)[:, 0]

    reports = [bed.deliver(fec=True, snr_db=30, precoder=precoder) for precoder in ("zf", "rzf", own, "mrt")]
    assert all(report.ok for report in reports)
    assert max(report.seconds for report in reports[:3]) < 0.85 * reports[3].seconds
    assert bed.deliver(precoder=own).ok
    assert bed.deliver(precoder="mrt").decoded == 0
    with pytest.raises(cachecast.InputError, match="each of the 2 holders"):
        bed.deliver(precoder=lambda gains: np.ones(5))


@pytest.mark.parametrize("options", [{"fec": True}, {"modulation": "qpsk"}])
def test_power_each_holds_every_transmitter_to_its_share(bed, options):
    peaks = {}
    for power in "total", "each":
        heard = []

        def channel(samples, gains, heard=heard):
            heard.append((np.abs(samples) ** 2).mean(axis=1).max())
            return gains @ samples

        assert bed.deliver(snr_db=40, power=power, channel=channel, **options).ok
        peaks[power] = max(heard)
    assert peaks["each"] < 1.15 / 4
    assert peaks["total"] > 1.2 * peaks["each"]


def test_one_transmitter_over_a_topology_has_the_ideal_time_of_the_formula(cachecast_testbed):
    network = cachecast.Network(users=3, transmitters=1, tx_cache=1, rx_cache=0, states=1)
    topology = cachecast.Topology([[80], [90], [100]], snr_db=105)
    snr = 10 ** np.array([2.5, 1.5, 0.5])
    seconds = (np.log(2) / (np.exp(1 / snr) * exp1(1 / snr))).sum() * 8 * 20_000 / 20e6
    bed = cachecast_testbed(network, [1] * 3, scheme="uniform", file_size=20_000, topology=topology, in_process=True)
    report = bed.deliver(fec=True, coherence=200)
    assert report.ideal_seconds == pytest.approx(seconds, rel=0.01)
    assert report.ok
    assert seconds < report.seconds < 2 * seconds


@pytest.mark.parametrize("scheme", ["paper", "merged"])
def test_a_user_who_cannot_be_reached_fails_alone(cachecast_testbed, scheme):
    losses = cachecast.Topology.standard(SMALL, side=200).loss_db.copy()
    losses[2] = np.inf
    losses[7] = 170
    losses[9, :2] = np.inf
    topology = cachecast.Topology(losses, snr_db=123)
    bed = cachecast_testbed(SMALL, cachecast.zipf(20, 1.5), scheme=scheme, topology=topology, in_process=True)
    report = bed.deliver(fec=True)
    failed = {user.user: user for user in report.users if not user.arrived}
    assert {2, 7} <= failed.keys() <= {2, 7, 9}
    assert "no link" in failed[2].reason
    assert "needs" in failed[7].reason
    assert failed[7].seconds is None
    assert "no link" in bed.deliver().users[2].reason


def test_airtime_with_a_code_is_what_was_sent(bed):
    """Two streams a state take 4 files. At a low SNR each state has one stream, and takes twice as long."""
    high, low, none = (bed.deliver(fec=True, snr_db=snr_db) for snr_db in (45, 0, -40))
    assert high.predicted_airtime == low.predicted_airtime == 4
    assert 4 <= high.airtime < 5
    assert 8 <= low.airtime < 8.5
    assert none.airtime == 0
    assert none.seconds == 0
    assert none.code_blocks == 0
    assert none.users_at_once == 0


@pytest.mark.parametrize("first_met_interference", [False, True])
def test_a_repeated_block_is_combined_with_its_first_sending_unless_that_misleads(first_met_interference):
    """A code of rate 5/6 cannot fill in half of its bits, so neither half is enough alone."""
    content = np.arange(50, dtype=np.uint8)
    part = Part(0, b"", 0, 50, (0,))
    chunk = Chunk(start=0, ends={}, library=content, library_at={}, received=0 * content, received_at=np.zeros(1, int))
    word = Codeword(SubfilePiece(part, 1, 0, 50), "5/6", 576, users=[0])
    sure = 8 - 16 * np.unpackbits(fec.encode([("5/6", 576, content)]).content, count=576).astype(np.float32)
    is_even = np.arange(576) % 2 == 0
    sendings = [sure * is_even, sure * ~is_even]
    if first_met_interference:
        sendings = [np.random.default_rng(0).choice([9, -9], 576) * sure, sure]
    receivers = CodedReceivers(chunk)
    failures = []
    for soft in sendings:
        word.soft = soft[None].astype(np.float32)
        receivers.note_complete(word)
        failures.append(len(receivers.decode().failed))
    assert failures == [1, 0]
    assert chunk.received.tolist() == content.tolist()


def test_quick_noise_is_white_and_gaussian_with_the_power_asked_for():
    samples = QuickNoise(np.random.default_rng(0), amplitude=3).draw(400_001)
    for axis in samples.real, samples.imag:
        assert scipy.stats.kstest(axis, "norm", args=(0, 3 / 2**0.5)).pvalue > 0.01
    products = samples[1:] * samples[:-1].conj(), samples**2
    assert [abs(product.mean()) for product in products] == pytest.approx([0, 0], abs=0.06)


def test_under_path_loss_a_broadcast_leaves_from_every_holder(cachecast_testbed):
    """Each user hears one transmitter alone, and all four hold the hit."""
    losses = np.where(np.arange(24)[:, None] % 4 == np.arange(4), 80.0, np.inf)
    network = dataclasses.replace(SMALL, tx_cache=1)
    topology = cachecast.Topology(losses, snr_db=110)
    bed = cachecast_testbed(network, ZIPF, scheme="merged", topology=topology, in_process=True)
    report = bed.deliver(requests=["1"] * 24, fec=True)
    assert report.ok
    assert report.airtime == pytest.approx(1, abs=0.1)


def test_a_round_of_too_many_code_blocks_is_refused_at_once(bed):
    huge = Location(bytes(32), size=1 << 30, group=1, cut=0, holders={})
    with pytest.raises(cachecast.InputError, match="code blocks"):
        check_can_encode(bed.status(), [[huge]], subfiles=3)
