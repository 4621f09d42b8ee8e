import pytest

from protocol.quantities import rate_in, seconds_in


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("90", 90),
        ("30 sec", 30),
        ("10 Minutes", 600),
        ("1h30m", 5400),
        ("1 hour and 30 minutes", 5400),
        ("00:05:00", 300),
        ("1 day, 2:00:00", 93_600),
        ("2 days 00:00:00.5", 172_800.5),
        # Hours and minutes, or minutes and seconds.
        ("05:00", None),
        ("1h 30", None),
    ],
)
def test_a_length_of_time_is_read_or_refused(text, seconds):
    assert seconds_in(text) == seconds


@pytest.mark.parametrize(
    ("text", "bytes_a_second"),
    [
        ("100Mbps", 12.5e6),
        ("100 Mbit", 12.5e6),
        ("100 megabits per second", 12.5e6),
        ("64 kbit/s", 8000),
        ("10MB", 10e6),
        ("10 MBps", 10e6),
        ("5 MiB/s", 5 << 20),
        ("1,000 kbps", None),
    ],
)
def test_a_rate_is_read_or_refused_with_no_warning(caplog, text, bytes_a_second):
    assert rate_in(text) == bytes_a_second
    assert not caplog.text


def test_a_small_b_stays_bytes_with_a_warning_but_is_bits_in_a_bitrate(caplog):
    assert rate_in("100Mb/s", is_bitrate=True) == 12.5e6
    assert not caplog.text
    assert rate_in("100Mb/s") == 100e6
    assert "100Mbit/s" in caplog.text
