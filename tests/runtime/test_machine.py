"""Machines that limit memory, or whose kernel cache is of no use."""

import os
import subprocess
import sys

import pytest

from markovbn._runtime import limits as cgroups
from markovbn._runtime.limits import available_memory

MB = 10**6
JOB = "system.slice/job_7"


@pytest.mark.parametrize(
    ("membership", "files", "room"),
    [
        ("0::/", {"memory.max": 300 * MB}, 290),
        (
            f"0::/{JOB}/step_0",
            {f"{JOB}/memory.max": 90 * MB, f"{JOB}/step_0/memory.max": "max"},
            80,
        ),
        (f"5:cpu,memory:/{JOB}/step_0", {f"memory/{JOB}/memory.limit_in_bytes": 50 * MB}, 40),
        (
            f"0::/{JOB}",
            {
                "memory.max": 900 * MB,
                f"{JOB}/memory.max": 100 * MB,
                f"{JOB}/memory.current": 95 * MB,
                f"{JOB}/memory.stat": f"anon 5\nactive_file {20 * MB}\ninactive_file {5 * MB}",
            },
            30,
        ),
    ],
)
def test_the_tightest_control_group_counts(tmp_path, monkeypatch, membership, files, room):
    for name, content in {**files, "self": membership}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(cgroups, "MOUNT", tmp_path)
    monkeypatch.setattr(cgroups, "MEMBERSHIP", tmp_path / "self")
    assert min(cgroups._left_in_cgroups(10 * MB)) == room * MB
    assert available_memory() <= (room + 10) * MB


KERNEL = """
from markovbn._runtime.jit import kernel

@kernel
def double(x):
    return 2 * x

print(double(21))
"""


def test_a_cache_that_can_be_neither_read_nor_written_costs_only_time(tmp_path):
    (script := tmp_path / "script.py").write_text(KERNEL)
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def run():
        return subprocess.run([sys.executable, script], env=environment, capture_output=True).stdout

    assert run().strip() == b"42"
    (index,) = (tmp_path / "cache").rglob("*.nbi")
    # Permissions would not stop root, but a folder in a file's place stops everyone.
    index.unlink()
    index.mkdir()
    assert run().strip() == b"42"
