"""How much more memory this process may take, as far as Linux tells."""

import math
import re
from pathlib import Path

_GROUPS = Path("/sys/fs/cgroup")
# A control group's limit, its use, and the part of that which is only cache: version 2, then 1.
_GROUP_FILES = [
    ("", "memory.max", "memory.current", "inactive_file"),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
]


def free_bytes() -> float:
    """The least that the machine, the container and `ulimit` leave. Infinite if none says."""
    status, limits = Path("/proc/self/status"), Path("/proc/self/limits")
    free = [
        1024 * _number(Path("/proc/meminfo"), "MemAvailable:"),
        _number(limits, "Max address space") - 1024 * _number(status, "VmSize:"),
        _number(limits, "Max data size") - 1024 * _number(status, "VmData:"),
    ]
    own = re.findall(r"^\d+:(?:memory)?:/(.*)", _text(Path("/proc/self/cgroup")), re.MULTILINE)
    for folder, limit, use, cache in _GROUP_FILES:
        for group in {_GROUPS / folder / path for path in ["", *own]}:
            used = _number(group / use) - _number(group / "memory.stat", cache)
            free.append(_number(group / limit) - used)
    return min((count for count in free if not math.isnan(count)), default=math.inf)


def _number(path: Path, label: str = "") -> float:
    found = re.search(rf"^{label}[ \t]*(\d+)", _text(path), re.MULTILINE)
    return float(found[1]) if found else math.nan


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
