"""A local fleet's logs: kept from earlier runs, bounded in size, and followed as they grow."""

import contextlib
import logging
import shutil
import threading
from collections.abc import Iterator
from pathlib import Path

RUNS_KEPT = 5
MAX_LOG_BYTES = 4 << 20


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


class Follower:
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


class _ThreadRouter(logging.Handler):
    """Sends each in-process fleet's lines to its own file, and leaves the host's where they would have gone."""

    def __init__(self) -> None:
        super().__init__()
        self.files: dict[int | None, logging.Handler] = {}

    def emit(self, record: logging.LogRecord) -> None:
        if file := self.files.get(record.thread):
            file.handle(record)
        elif logging.lastResort and record.levelno >= logging.lastResort.level and self._is_only_handler(record):
            logging.lastResort.handle(record)

    def _is_only_handler(self, record: logging.LogRecord) -> bool:
        logger: logging.Logger | None = logging.getLogger(record.name)
        while logger:
            if any(handler is not self for handler in logger.handlers):
                return False
            logger = logger.parent if logger.propagate else None
        return True


_router = _ThreadRouter()
_routing = threading.Lock()


@contextlib.contextmanager
def logging_this_thread_to(path: Path) -> Iterator[None]:
    logger = logging.getLogger("cachecast")
    file = logging.FileHandler(path)
    file.setFormatter(logging.Formatter("%(asctime)s %(name)s: %(message)s"))
    with _routing:
        _router.files[threading.get_ident()] = file
        logger.addHandler(_router)
    try:
        yield
    finally:
        with _routing:
            del _router.files[threading.get_ident()]
            if not _router.files:
                logger.removeHandler(_router)
        file.close()
