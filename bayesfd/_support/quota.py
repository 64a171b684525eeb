"""How many cores this process may keep busy. A container sees all of its host's, whatever its
share of their time."""

import math
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_PROC = Path("/proc/self")


def usable_cores() -> int:
    """The fewest that the affinity and any control group allow. A part of a core counts as one."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quotas = (_quota(folder) for folder in _control_groups())
    return max(1, math.ceil(min([count or 1, *quotas])))


def _control_groups() -> Iterator[Path]:
    """The folders of our groups for the CPU, and of those above them, whose limits bind too."""
    memberships = [line.split(":", 2) for line in _text(_PROC / "cgroup").splitlines()]
    for mount in _text(_PROC / "mountinfo").splitlines():
        place, _, system = mount.partition(" - ")
        if system.startswith("cgroup2 "):
            controller = ""
        elif system.startswith("cgroup ") and "cpu" in system.split()[-1].split(","):
            controller = "cpu"
        else:
            continue
        root, folder = map(_unescaped, place.split()[3:5])
        yield Path(folder)
        for _, controllers, path in memberships:
            if controller in controllers.split(",") and PurePosixPath(path).is_relative_to(root):
                inside = PurePosixPath(path).relative_to(root)
                yield from (Path(folder, each) for each in (inside, *inside.parents) if each.parts)


def _quota(folder: Path) -> float:
    """In cores. Version 2 writes "max" for none, and version 1 writes -1."""
    words = _text(folder / "cpu.max").split() or [
        _text(folder / name).strip() for name in ("cpu.cfs_quota_us", "cpu.cfs_period_us")
    ]
    if len(words) == 2 and all(word.isdecimal() and int(word) for word in words):
        return int(words[0]) / int(words[1])
    return math.inf


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), path)


def _text(file: Path) -> str:
    try:
        return file.read_text("utf-8", "surrogateescape")
    except OSError:  # not Linux, or no limit is set there
        return ""
