"""Compiles the kernels when the package is built. Where the system has no C compiler, the build fetches Zig's."""

import runpy
import shutil
import sysconfig
import tempfile
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

ROOT = Path(__file__).parent
COMPILER = runpy.run_path(str(ROOT / "protocol/kernels/compiler.py"))


class KernelHook(BuildHookInterface):
    def dependencies(self):
        return [] if COMPILER["system_compiler"]() else ["ziglang"]

    def initialize(self, version, build_data):
        self.scratch = Path(tempfile.mkdtemp())
        for package in self.build_config.packages:
            for source in (ROOT / package).rglob("*.c"):
                if version == "editable":
                    COMPILER["build"](source, source.parent)
                    continue
                library = COMPILER["build"](source, self.scratch)
                build_data["force_include"][str(library)] = str(source.with_name(library.name).relative_to(ROOT))
        # The libraries suit any Python on this platform.
        platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
        build_data |= {"pure_python": False, "tag": f"py3-none-{platform}"}

    def finalize(self, version, build_data, artifact_path):
        shutil.rmtree(self.scratch)
