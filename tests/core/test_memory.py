"""Where the limit on memory comes from."""

import math
import os
from types import SimpleNamespace

import psutil
import pytest

from skjmls import JMLS
from skjmls._core.compiling import available_memory
from skjmls._core.compiling.memory_guard import memory_limit

GB = 2**30
V1, V2 = "cgroup cgroup rw,memory", "cgroup2 cgroup2 rw"
UNLIMITED_V1 = 9223372036854771712


@pytest.fixture(autouse=True)
def no_setting_and_nothing_remembered(monkeypatch):
    monkeypatch.delenv("SKJMLS_MAX_MEMORY_GB", raising=False)
    monkeypatch.setattr(
        available_memory, "_ram_and_groups", available_memory._ram_and_groups.__wrapped__
    )


@pytest.mark.parametrize(
    ("group", "top", "file_system", "files", "expected"),
    [
        ("0::/", "/", V2, {"memory.max": GB}, GB),
        ("0::/a/b", "/", V2, {"a/memory.max": GB, "a/b/memory.max": "max"}, GB),
        ("0::/a/b", "/", V2, {"a/memory.max": 2 * GB, "a/b/memory.max": GB}, GB),
        ("0::/a", "/", V2, {"a/memory.max": "max", "b/memory.max": GB}, math.inf),
        ("4:memory:/docker/a", "/docker/a", V1, {"memory.limit_in_bytes": GB}, GB),
        ("4:cpu,memory:/a/b\n0::/", "/", V1, {"a/memory.limit_in_bytes": GB}, GB),
        (
            "4:memory:/task/a",
            "/task/a",
            V1,
            {
                "memory.limit_in_bytes": UNLIMITED_V1,
                "memory.stat": f"cache 5\nhierarchical_memory_limit {GB}",
            },
            GB,
        ),
        ("unknown format", "/", V2, {"memory.max": GB}, math.inf),
    ],
)
def test_control_groups(group, top, file_system, files, expected, tmp_path):
    (tmp_path / "cgroup").write_text(f"{group}\n")
    (tmp_path / "mountinfo").write_text(
        "20 1 8:1 / / rw - ext4 /dev/sda1 rw\n"
        f"36 20 0:33 {top} {tmp_path / 'groups'} rw shared:9 - {file_system}\n"
    )
    for name, text in files.items():
        path = tmp_path / "groups" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{text}\n")
    assert available_memory.group_limit(tmp_path) == expected


def test_a_system_without_control_groups(tmp_path):
    assert available_memory.group_limit(tmp_path) == math.inf


@pytest.mark.parametrize("least", ["ram", "group", "RLIMIT_AS", "RLIMIT_DATA"])
def test_the_limit_is_half_of_the_least(least, monkeypatch):
    resource = pytest.importorskip("resource")
    sizes = {"ram": 8 * GB, "group": 4 * GB, least: GB}
    soft = {
        getattr(resource, name): sizes.get(name, resource.RLIM_INFINITY)
        for name in ("RLIMIT_AS", "RLIMIT_DATA")
    }
    monkeypatch.delattr(os, "sysconf")  # as on Windows
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=sizes["ram"]))
    monkeypatch.setattr(available_memory, "group_limit", lambda process: sizes["group"])
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (soft[kind], resource.RLIM_INFINITY))
    assert memory_limit() == GB / 2


@pytest.mark.parametrize(("setting", "expected"), [(" 0.5 ", GB / 2), ("inf", math.inf)])
def test_the_setting_decides(setting, expected, monkeypatch):
    monkeypatch.setenv("SKJMLS_MAX_MEMORY_GB", setting)
    assert memory_limit() == expected


@pytest.mark.parametrize("setting", ["8GB", "1,5", "nan", "-1", "0"])
def test_a_malformed_setting_is_named(setting, monkeypatch):
    monkeypatch.setenv("SKJMLS_MAX_MEMORY_GB", setting)
    with pytest.raises(ValueError, match=f"SKJMLS_MAX_MEMORY_GB must be a positive .*'{setting}'"):
        JMLS(R=1).sample(3)
