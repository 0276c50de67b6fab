"""The limits on a request, checked before any work starts."""

import numbers
import os
from pathlib import Path
from typing import Any

from jaxflu.core import InputError

MOST_MEMBERS = 100_000_000
_USABLE_SHARE = 0.8
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def checked_count(name: str, count: Any, least: int = 1, most: int = MOST_MEMBERS) -> int:
    """`count` as an int, if it is a whole number within the limits."""
    is_number = isinstance(count, numbers.Real) and not isinstance(count, bool)
    if not is_number or not least <= count <= most or count != int(count):  # pyright: ignore
        shown = f"{count:,}" if is_number else f"{count!r:.40}"
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {shown}.")
    return int(count)  # pyright: ignore[reportArgumentType]


def check_memory(needed: float, what: str, way_out: str) -> None:
    """Refuse a request for more bytes than this machine can spare."""
    memory = total_memory()
    if memory is not None and needed > _USABLE_SHARE * memory:
        raise InputError(
            f"{what} would need {size_text(needed)} of memory, and this machine has "
            f"{size_text(memory)}. {way_out}"
        )


def total_memory() -> int | None:
    """The bytes of memory in this machine or container, where the system tells."""
    try:
        sizes = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    except (AttributeError, ValueError, OSError):
        return None
    for file in _CONTAINER_LIMITS:
        try:
            sizes.append(int(Path(file).read_text()))
        except (OSError, ValueError):
            continue
    return min(sizes)


def size_text(size: float) -> str:
    """A number of bytes in the unit that suits."""
    for unit in ("bytes", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"
