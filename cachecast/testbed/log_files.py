"""A local fleet's logs: kept from earlier runs, bounded in size, and followed as they grow."""

import contextlib
import shutil
from pathlib import Path

from protocol.host import logs

RUNS_KEPT = 5
MAX_LOG_BYTES = 4 << 20
_LAST_LINE_BYTES = 300


def begin_run(folder: Path) -> None:
    """The last run's logs move to `earlier/1`, those before them to `earlier/2`, and so on."""
    folder.mkdir(exist_ok=True)
    for stale in folder.glob("*.error"):
        stale.unlink()
    last_run = [*folder.glob("*.log"), *folder.glob("*.log.1")]
    if not last_run:
        return
    earlier = folder / "earlier"
    shutil.rmtree(earlier / str(RUNS_KEPT), ignore_errors=True)
    for age in range(RUNS_KEPT - 1, 0, -1):
        with contextlib.suppress(FileNotFoundError):
            (earlier / str(age)).rename(earlier / str(age + 1))
    (earlier / "1").mkdir(parents=True)
    for path in last_run:
        path.rename(earlier / "1" / path.name)


def rotate(folder: Path) -> None:
    """A long log is copied to `NAME.log.1` and emptied, since its writer may be any program and keeps it open."""
    for path in folder.glob("*.log"):
        with contextlib.suppress(OSError):
            if path.stat().st_size > MAX_LOG_BYTES:
                shutil.copyfile(path, f"{path}.1")
                path.write_bytes(b"")


def last_line(path: Path) -> str:
    with contextlib.suppress(OSError), path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - _LAST_LINE_BYTES))
        return file.read().decode(errors="replace").strip().rpartition("\n")[2]
    return ""


class LogTail:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._position = 0

    def read(self) -> str:
        """What has been added since the last call."""
        with contextlib.suppress(OSError), self._path.open("rb") as file:
            was_rotated = self._path.stat().st_size < self._position
            file.seek(0 if was_rotated else self._position)
            added = file.read()
            self._position = file.tell()
            return added.decode(errors="replace")
        return ""


def log_this_task_as(name: str, folder: Path) -> None:
    """From now on, this task and those that it starts write to that member's log, and to the whole fleet's."""

    def write(line: str) -> None:
        for log_name, text in (name, line), ("fleet", f"{name}: {line}"):
            with contextlib.suppress(OSError), (folder / f"{log_name}.log").open("a", encoding="utf-8") as file:
                print(text, file=file)

    logs.member_log.set(write)
