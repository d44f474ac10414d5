import os

import pytest

from swdb.system import machine

V2 = "30 25 0:26 {root} {top} rw,nosuid shared:4 - cgroup2 cgroup2 rw\n"
V1 = (
    "31 25 0:27 {root} {top}/cpu rw - cgroup cgroup rw,cpu,cpuacct\n"
    "32 25 0:28 {root} {top}/memory rw - cgroup cgroup rw,memory\n"
)
IN_V1 = "3:cpuset:/\n2:cpu,cpuacct:/pod/app\n1:memory:/pod/app\n0::/\n"
PHYSICAL = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


@pytest.mark.parametrize(
    ("mounts", "root", "groups", "files", "expected"),
    [
        (V2, "/", "0::/\n", {"cpu.max": "250000 100000", "memory.max": "4096"}, (3, 4096)),
        (V2, "/", "0::/\n", {"cpu.max": "max 100000", "memory.max": "max"}, (64, PHYSICAL)),
        (V2, "/", "0::/\n", {"cpu.max": "9900000 100000", "memory.max": ""}, (64, PHYSICAL)),
        (
            V2,
            "/",
            "0::/pod/app\n",
            {
                "pod/cpu.max": "10000 100000",
                "pod/app/cpu.max": "800000 100000",
                "pod/memory.max": "9000",
                "pod/app/memory.max": "8000",
                "other/memory.max": "1",
            },
            (1, 8000),
        ),
        (
            V1,
            "/pod",
            IN_V1,
            {
                "cpu/cpu.cfs_quota_us": "-1",
                "cpu/cpu.cfs_period_us": "100000",
                "cpu/app/cpu.cfs_quota_us": "200000",
                "cpu/app/cpu.cfs_period_us": "50000",
                "memory/memory.limit_in_bytes": "7000",
                "memory/app/memory.limit_in_bytes": "9223372036854771712",
            },
            (4, 7000),
        ),
        ("", "/", "nonsense", {}, (64, PHYSICAL)),
    ],
)
def test_cores_and_memory_follow_the_tightest_control_group(
    tmp_path, monkeypatch, mounts, root, groups, files, expected
):
    top = tmp_path / "control groups"
    for name, text in files.items():
        (top / name).parent.mkdir(parents=True, exist_ok=True)
        (top / name).write_text(text + "\n")
    (tmp_path / "cgroup").write_text(groups)
    (tmp_path / "mountinfo").write_text(
        mounts.format(root=root, top=str(top).replace(" ", r"\040"))
    )
    monkeypatch.setattr(machine, "_PROCESS", tmp_path)
    monkeypatch.setattr(machine, "_limits", machine._limits.__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert (machine.cores(), machine.memory_bytes()) == expected
