import sys

import psutil
import pytest

from purecl_nb.toolkit.running import limits


@pytest.mark.parametrize(
    ("listed", "files"),
    [
        (
            "0::/queue/job\n",
            {
                "queue/job/memory.max": "max\n",
                "queue/memory.max": "5000\n",
                "queue/memory.stat": "anon 1000\nfile 3000\nanon_thp 500\n",
            },
        ),
        (
            "5:cpu,cpuacct:/other\n4:memory:/job\n0::/\n",
            {
                "memory/job/memory.limit_in_bytes": "5000\n",
                "memory/job/memory.stat": "rss 10\ntotal_cache 3000\ntotal_rss 1000\n",
                "memory/memory.limit_in_bytes": "9223372036854771712\n",
            },
        ),
        # A container is told the host's name for its group, but sees it as the root.
        ("4:memory:/docker/abc\n", {"memory/memory.limit_in_bytes": "4000\n"}),
    ],
)
def test_control_groups(listed, files, tmp_path, monkeypatch):
    for name, text in (files | {"listed": listed}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(limits, "_OWN_GROUPS", tmp_path / "listed")
    monkeypatch.setattr(limits, "_GROUPS", tmp_path)
    assert limits.available_memory() == 4000
    limits.require_memory(4000, "this", "ask for less")
    with pytest.raises(ValueError, match="this needs about 2 GB .*: ask for less"):
        limits.require_memory(2e9, "this", "ask for less")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces ulimit -v")
def test_ulimit():
    process = psutil.Process()
    before = process.rlimit(psutil.RLIMIT_AS)
    process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + 10**8, before[1]))
    try:
        available = limits.available_memory()
    finally:
        process.rlimit(psutil.RLIMIT_AS, before)
    assert available == pytest.approx(1e8, rel=0.1)
