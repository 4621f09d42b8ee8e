"""Compiles a C file to a shared library. The package's build runs this too, so it imports nothing of ours."""

import hashlib
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

HEADER = Path(__file__).with_name("kernel.h")
_FLAGS = ["-std=gnu11", "-O3", "-shared", "-fPIC", "-fwrapv", "-fno-math-errno", "-fno-trapping-math"]
_ZIG = [sys.executable, "-m", "ziglang", "cc", "-mcpu=baseline", "-s"]
_HASH_DIGITS = 12
_WARNINGS = ["-Wall", "-Wextra", "-Wshadow", "-Werror", "-Wno-psabi"]
# More flags for a developer's build, such as those of the sanitizers.
_EXTRA_FLAGS = shlex.split(os.environ.get("KERNEL_CFLAGS", ""))


def library_name(source: Path) -> str:
    """The file name of a source's library. It changes with the code, so a stale library is never loaded."""
    code = source.read_bytes() + HEADER.read_bytes() + " ".join(_FLAGS + _EXTRA_FLAGS).encode()
    return f"{source.stem}-{hashlib.sha256(code).hexdigest()[:_HASH_DIGITS]}.so"


def system_compiler() -> list[str] | None:
    """The command of the system's C compiler, or None if there is none that has the C library's headers."""
    command = shlex.split(os.environ.get("CC") or "cc")
    if not shutil.which(command[0]):
        return None
    trial = subprocess.run([*command, "-E", str(HEADER)], capture_output=True)
    return None if trial.returncode else command


def build(source: Path, folder: Path, *, is_strict: bool = False) -> Path:
    """Compiles with the system's compiler, or else with Zig's. Many processes may do this at once."""
    flags = [*_FLAGS, *_EXTRA_FLAGS, *(_WARNINGS if is_strict else [])]
    library = folder / library_name(source)
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        unfinished = Path(scratch, library.name)
        command = [*(system_compiler() or _ZIG), *flags, f"-I{HEADER.parent}", str(source), "-o", str(unfinished)]
        done = subprocess.run(command, capture_output=True, text=True)
        if done.returncode:
            raise OSError(f"{source.name} does not compile. {done.stderr.strip()}")
        unfinished.replace(library)
    for stale in set(folder.glob(f"{source.stem}-*.so")) - {library}:
        stale.unlink(missing_ok=True)
    return library


def main(arguments: list[str]) -> None:
    """Builds the libraries that are missing. With `--check` first, it only fails on any warning."""
    is_check = arguments[0] == "--check"
    for source in map(Path, arguments[is_check:]):
        if is_check:
            with tempfile.TemporaryDirectory() as scratch:
                build(source, Path(scratch), is_strict=True)
        elif not source.with_name(library_name(source)).exists():
            build(source, source.parent)


if __name__ == "__main__":
    main(sys.argv[1:])
