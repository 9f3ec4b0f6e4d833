"""Compiles the optional C kernels into the wheel. Without a compiler the wheel is pure Python."""

import os
import shlex
import subprocess
import sysconfig
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

FLAGS = ["-O3", "-shared", "-fPIC", "-ffp-contract=off", "-fno-trapping-math", "-fno-math-errno"]


class CompileKernels(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        folder = Path(self.root, "core", "resmooth", "kernels")
        library = folder / "libkernels.so"
        library.unlink(missing_ok=True)
        compiler = shlex.split(os.environ.get("CC", "cc"))
        try:
            sources = sorted(folder.glob("*.c"))
            subprocess.run([*compiler, *FLAGS, "-o", library, *sources, "-lm"], check=True)
        except (OSError, subprocess.CalledProcessError) as error:
            self.app.display_warning(f"The C kernels were not built ({error}); NumPy stands in.")
            return
        if version != "editable":
            platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
            build_data["force_include"][str(library)] = "resmooth/kernels/libkernels.so"
            build_data.update(pure_python=False, tag=f"py3-none-{platform}")
