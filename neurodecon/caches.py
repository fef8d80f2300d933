"""Keep compiled-code and font caches working where HOME and the install folder are read-only."""

import os
import tempfile
from pathlib import Path


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder):
            return True
    except OSError:
        return False


def _private_temporary_folder() -> Path:
    """A folder that later starts find again; it holds code, so nobody else may write to it."""
    user = os.getuid() if hasattr(os, "getuid") else 0
    folder = Path(tempfile.gettempdir()) / f"neurodecon-cache-{user}"
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if status.st_uid != user or status.st_mode & 0o022:
        return Path(tempfile.mkdtemp(prefix="neurodecon-cache-"))
    return folder


def redirect_unwritable_caches(last_resort: Path | None = None) -> None:
    """Point numba and matplotlib at a writable folder. Call before importing either."""
    home_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    if Path(home_cache).is_absolute() and _is_writable(Path(home_cache)):
        return
    try:
        folder = _private_temporary_folder()
    except OSError:
        if last_resort is None:
            raise
        folder = last_resort
    os.environ["XDG_CACHE_HOME"] = str(folder)
    os.environ.setdefault("MPLCONFIGDIR", str(folder / "matplotlib"))
