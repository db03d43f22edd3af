import os

import pytest

from manilr.kernels.threads import threads_for
from manilr.support import machine
from manilr.support.checks import check_memory

VERSION_1 = "5:cpu,cpuacct:/docker/abc\n4:memory:/docker/abc\n0::/"
CONTAINERS = {
    "version 2": ("0::/", {"cpu.max": "250000 100000", "memory.max": "500000000"}),
    "limits on an ancestor": (
        "0::/job/step",
        {
            **{"job/cpu.max": "300000 100000", "job/step/cpu.max": "max 100000"},
            **{"job/memory.max": "500000000", "job/step/memory.max": "900000000"},
        },
    ),
    "version 1, with its own group mounted as the root": (
        VERSION_1,
        {
            **{"cpu/cpu.cfs_quota_us": "150000", "cpu/cpu.cfs_period_us": "50000"},
            "memory/memory.limit_in_bytes": "500000000",
        },
    ),
}
UNLIMITED = {
    "version 2": ("0::/", {"cpu.max": "max 100000", "memory.max": "max"}),
    "version 1": (VERSION_1, {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}),
    "no control groups": ("", {}),
}


@pytest.fixture
def inside(tmp_path, monkeypatch):
    """Puts the process in control groups, on a machine with 64 cores."""

    def forget():
        machine._cpu_quota.cache_clear()
        machine.usable_memory.cache_clear()

    def enter(membership, files):
        for name, text in {"membership": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        forget()

    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    yield enter
    forget()


@pytest.mark.parametrize("kind", CONTAINERS)
def test_a_container_limits_threads_and_memory(inside, kind):
    inside(*CONTAINERS[kind])
    assert threads_for(1e12) == 3
    with pytest.raises(MemoryError, match=r"has 0\.5 GB"):
        check_memory(6e8, "This", "")


@pytest.mark.parametrize("kind", UNLIMITED)
def test_without_limits_the_machine_counts(inside, kind):
    inside(*UNLIMITED[kind])
    assert threads_for(1e12) == 64 and machine.usable_memory() > 1e9
