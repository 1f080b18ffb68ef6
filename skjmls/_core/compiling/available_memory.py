"""How much memory the machine, a container and ``ulimit`` let this process have."""

import math
import re
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath

import psutil  # type: ignore[import-untyped]

# By the type of the file system: version 1 of control groups, and version 2.
_LIMIT_FILES = {"cgroup": ["memory.limit_in_bytes", "memory.stat"], "cgroup2": ["memory.max"]}
# A number alone, or the line of memory.stat that covers groups which a container cannot see.
_LIMIT = re.compile(r"^(?:hierarchical_memory_limit )?(\d+)$", re.MULTILINE)


def usable_memory() -> float:
    """Return the least of the RAM, the control groups' limits and the resource limits."""
    return min(_ram_and_groups(), _resource_limit())


@cache
def _ram_and_groups() -> float:
    return min(_ram(), group_limit(Path("/proc/self")))


def _ram() -> float:
    try:
        return float(psutil.virtual_memory().total)
    except OSError:  # a sandbox without /proc
        return math.inf


def _resource_limit() -> float:
    if sys.platform == "win32":
        return math.inf
    import resource

    limits = [resource.getrlimit(kind) for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min((soft for soft, _ in limits if soft != resource.RLIM_INFINITY), default=math.inf)


def group_limit(process: Path) -> float:
    """Return the least limit on a process's control groups, given its folder in ``/proc``."""
    try:
        limits = [limit for path in _limit_files(process) for limit in _LIMIT.findall(_read(path))]
    except ValueError:  # not Linux's format
        return math.inf
    return min(map(int, limits), default=math.inf)


def _read(path: Path) -> str:
    try:
        return path.read_text("utf-8", "surrogateescape")
    except OSError:
        return ""


def _groups(process: Path) -> dict[str, PurePosixPath]:
    """Return the group that governs memory under each version."""
    groups = {}
    for line in _read(process / "cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:
            groups["cgroup2"] = PurePosixPath(group)
        elif "memory" in controllers.split(","):
            groups["cgroup"] = PurePosixPath(group)
    return groups


def _limit_files(process: Path) -> Iterator[Path]:
    """Yield the limits' files in the process's groups, and in every group above them."""
    groups = _groups(process)
    for line in _read(process / "mountinfo").splitlines():
        mount, _, file_system = line.partition(" - ")
        version, _, _ = file_system.partition(" ")
        if version in groups:
            _, _, _, top, folder, *_ = mount.split()
            group = groups[version]  # a container sees only the groups from its own down
            below = group.relative_to(top) if group.is_relative_to(top) else PurePosixPath()
            for each in (below, *below.parents):
                yield from (Path(folder, each, name) for name in _LIMIT_FILES[version])
