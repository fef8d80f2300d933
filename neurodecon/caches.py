"""Keep compiled-code and font caches working where HOME and the install folder are read-only."""

import os
import tempfile
from pathlib import Path

from neurodecon.errors import InputError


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
