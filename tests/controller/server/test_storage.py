import os
from contextlib import closing

from controller.popularity.names import NameIndex
from controller.replacement.actions import WriteJournal
from controller.server import folder
from controller.server.journal import Journal
from controller.server.library import library_of
from protocol.results import Decision
from tests.helpers import make_library


def test_the_journal_stops_growing(tmp_path, monkeypatch):
    monkeypatch.setattr("controller.server.history.REPLACEMENTS_KEPT", 500)
    with closing(Journal(tmp_path)) as journal:
        sizes = []
        for epoch in range(1100):
            journal.commit(
                WriteJournal({"deployment": bytes(20_000)}, (Decision(replaced=True, reason="x" * 80, epoch=epoch),))
            )
            sizes.append((tmp_path / "journal.sqlite").stat().st_size)
    assert sizes[-1] <= 1.1 * sizes[550]
    with closing(Journal(tmp_path)) as journal:
        assert journal.decisions[-1].epoch == 1099


def test_a_damaged_journal_is_set_aside_not_believed(tmp_path):
    with closing(Journal(tmp_path)) as journal:
        journal.commit(WriteJournal({"origin": b"the truth"}))
    path = tmp_path / "journal.sqlite"
    path.write_bytes(path.read_bytes().replace(b"the truth", b"the trout"))
    with closing(Journal(tmp_path)) as journal:
        assert journal.take("origin", bytes) is None
    assert b"the trout" in (tmp_path / "journal.damaged").read_bytes()


def test_nothing_outside_the_library_is_served_through_a_link(tmp_path):
    root, secret = tmp_path / "library", tmp_path / "secret"
    contents = make_library(root, {"a": 6, "b": 7})
    secret.write_bytes(b"secret")
    (root / "out").symlink_to(secret)
    (root / "up").symlink_to(tmp_path)
    (root / "alias").symlink_to("b")
    os.mkfifo(root / "pipe")
    library = library_of(folder.scan(root))
    assert sorted(file.name for file in library.catalog.files) == ["a", "alias", "b"]
    span = (library.catalog.digests[0], 0, 6)
    assert library.read([span])[0].content == contents["a"]
    (root / "a").unlink()
    (root / "a").symlink_to(secret)
    assert library.read([span]) == []
    assert "'a'" in library.problems()[0]


def test_names_match_across_normal_forms_slashes_and_percent_encoding():
    index = NameIndex([("films/Ame\u0301lie 2.mp4", 0), ("a%20b", 1), ("a b", 2)])
    for name in (
        "films/Amélie 2.mp4",
        "/films/Am%C3%A9lie%202.mp4",
        "films\\Amélie 2.mp4",
        r"/films/Am\xC3\xA9lie 2.mp4",
    ):
        assert index.find(name) == 0
    assert index.find("a%20b") == 1
    assert index.find("/a b") == 2
    assert index.find("films") is None
