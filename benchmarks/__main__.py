"""Run the benchmarks named on the command line, or all of them, each in a fresh process.

With ``--write``, each rewrites its section of docs/benchmarks.md.
"""

import importlib.metadata
import os
import platform
import subprocess
import sys
from pathlib import Path

import psutil

from benchmarks.harness import CORPUS, ROOT, publish, run_r

LIBRARIES = ("numpy", "scipy", "numba", "scikit-learn", "boolforge", "biodivine-aeon", "cmaboss")


def machine():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.machine()
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in LIBRARIES)
    boolnet, _ = run_r('cat(format(packageVersion("BoolNet")))')
    memory = psutil.virtual_memory().total / 2**30
    return (
        f"Measured on {os.cpu_count()} cores ({processor}) with {memory:.0f} GiB, under "
        f"{platform.system()}.\nPython {platform.python_version()}, {versions}, BoolNet {boolnet}."
    )


def main():
    paths = sorted(Path(__file__).parent.glob("[a-z]*.py"))
    known = [path.stem for path in paths if '__name__ == "__main__"' in path.read_text("utf-8")]
    flags = [argument for argument in sys.argv[1:] if argument == "--write"]
    chosen = [argument for argument in sys.argv[1:] if argument not in flags] or known
    if unknown := set(chosen) - set(known):
        sys.exit(f"no benchmark {', '.join(sorted(unknown))}; there are {', '.join(known)}")
    if not (CORPUS / "models").is_dir():
        sys.exit(f"no model corpus at {CORPUS}; set MARKOVBN_CORPUS")
    publish("machine", machine())
    failed = [
        name
        for name in chosen
        if subprocess.run([sys.executable, "-m", f"benchmarks.{name}", *flags], cwd=ROOT).returncode
    ]
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
