"""Keep compiled-code and font caches working where HOME and the install folder are read-only."""

import os
import shutil
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from neurodecon.errors import InputError

# What the image's solvers are compiled for, and what Linux calls the instructions of that level.
LEVEL = "x86-64-v3"
NUMBA_TARGET = {"NUMBA_CPU_NAME": LEVEL, "NUMBA_CPU_FEATURES": ""}
_LEVEL_FLAGS = {"cx16", "lahf_lm", "popcnt", "pni", "sse4_1", "sse4_2", "ssse3", "xsave"}
_LEVEL_FLAGS |= {"abm", "avx", "avx2", "bmi1", "bmi2", "f16c", "fma", "movbe"}
_CPU_INFO = Path("/proc/cpuinfo")


def _is_writable(folder: Path) -> bool:
    if not folder.is_absolute():  # a user id without a home
        return False
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder):
            return True
    except OSError:
        return False


def _user_folder(variable: str, default: str) -> Path:
    return Path(os.environ.get(variable) or os.path.expanduser(default))  # noqa: PTH111


def _private_temporary_folder() -> Path:
    """A folder that later starts find again; it holds code, so nobody else may write to it."""
    user = os.getuid() if hasattr(os, "getuid") else 0
    folder = Path(tempfile.gettempdir()) / f"neurodecon-cache-{user}"
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if status.st_uid != user or status.st_mode & 0o022:
        return Path(tempfile.mkdtemp(prefix="neurodecon-cache-"))
    return folder


def processor_has_level() -> bool:
    with suppress(OSError), _CPU_INFO.open() as lines:
        flags = next((line for line in lines if line.startswith("flags")), "")
        return set(flags.split()) >= _LEVEL_FLAGS
    return False


def _adopt_precompiled(cache: Path) -> None:
    """Start numba's cache as a copy of the image's, as numba reads only where it may write.

    Each build has a folder of its own, since numba misses changes to a kernel's callees. Entries
    are filed by processor, so an older one ignores those of `LEVEL` and compiles its own.
    """
    shelf = os.environ.get("NEURODECON_PRECOMPILED")
    if not shelf or "NUMBA_CACHE_DIR" in os.environ or "numba" in sys.modules:
        return
    for build in Path(shelf).glob("build-*"):
        copy = cache / "neurodecon" / build.name
        if not copy.exists():
            # Another job may get there first, or the disk be full; numba compiles what it lacks.
            with suppress(OSError):
                copy.parent.mkdir(exist_ok=True)
                with tempfile.TemporaryDirectory(dir=copy.parent) as unfinished:
                    shutil.copytree(build, Path(unfinished, "copy")).rename(copy)
        os.environ["NUMBA_CACHE_DIR"] = str(copy)
        if processor_has_level() and not NUMBA_TARGET.keys() & os.environ.keys():
            os.environ.update(NUMBA_TARGET)


def redirect_unwritable_caches(last_resort: Path | None = None) -> None:
    """Point numba and matplotlib at a writable folder. Call before importing either."""
    cache = _user_folder("XDG_CACHE_HOME", "~/.cache")
    if not _is_writable(cache):
        try:
            cache = _private_temporary_folder()
        except OSError:
            if last_resort is None or not _is_writable(last_resort):
                raise InputError(
                    f"Cannot write to {last_resort or cache} or to a temporary folder. Choose a "
                    "writable output folder, or set XDG_CACHE_HOME to a writable one."
                ) from None
            cache = last_resort
            os.environ["TMPDIR"] = str(cache)
        os.environ["XDG_CACHE_HOME"] = str(cache)
    # Without a folder for its settings, matplotlib scans the fonts at every start.
    if not _is_writable(_user_folder("XDG_CONFIG_HOME", "~/.config")):
        os.environ.setdefault("MPLCONFIGDIR", str(cache / "matplotlib"))
    _adopt_precompiled(cache)
