"""Compiles a C file to a shared library. The package's build runs this too, so it imports nothing of ours."""

import hashlib
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

_HEADER = Path(__file__).with_name("kernel.h")
_FLAGS = ["-O3", "-shared", "-fPIC", "-fwrapv", "-fno-math-errno", "-fno-trapping-math"]
_ZIG = [sys.executable, "-m", "ziglang", "cc", "-mcpu=baseline", "-s"]
_HASH_DIGITS = 12


def library_name(source: Path) -> str:
    """It changes with the code, so a stale library is never loaded."""
    code = source.read_bytes() + _HEADER.read_bytes() + " ".join(_FLAGS).encode()
    return f"{source.stem}-{hashlib.sha256(code).hexdigest()[:_HASH_DIGITS]}.so"


def system_compiler() -> list[str] | None:
    """None too for one that was installed without the C library's headers."""
    command = shlex.split(os.environ.get("CC") or "cc")
    if not shutil.which(command[0]):
        return None
    trial = subprocess.run([*command, "-E", str(_HEADER)], capture_output=True)
    return None if trial.returncode else command


def build(source: Path, folder: Path) -> Path:
    """With the system's compiler, or else with Zig's. Many processes may do this at once."""
    library = folder / library_name(source)
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        unfinished = Path(scratch, library.name)
        command = [*(system_compiler() or _ZIG), *_FLAGS, f"-I{_HEADER.parent}", str(source), "-o", str(unfinished)]
        done = subprocess.run(command, capture_output=True, text=True)
        if done.returncode:
            raise OSError(f"{source.name} does not compile. {done.stderr.strip()}")
        unfinished.replace(library)
    for stale in set(folder.glob(f"{source.stem}-*.so")) - {library}:
        stale.unlink(missing_ok=True)
    return library


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:]):
        if not path.with_name(library_name(path)).exists():
            build(path, path.parent)
