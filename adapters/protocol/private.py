"""Files and folders that only their owner can read."""

import contextlib
import os
from collections.abc import Iterable
from pathlib import Path

FILE_MODE, FOLDER_MODE = 0o600, 0o700


def make_folder(folder: Path) -> None:
    """A folder that exists keeps its mode, since other programs may use it too."""
    folder.mkdir(FOLDER_MODE, parents=True, exist_ok=True)


def make_file(path: Path) -> None:
    """A file that exists is not opened, because closing it would release SQLite's locks on it."""
    with contextlib.suppress(FileExistsError):
        path.touch(FILE_MODE, exist_ok=False)


def opener(path: str, flags: int) -> int:
    return os.open(path, flags, FILE_MODE)


def restrict(paths: Iterable[Path]) -> None:
    """Take others' access away. A file that belongs to someone else stays as it is."""
    for path in paths:
        with contextlib.suppress(FileNotFoundError, PermissionError):
            path.chmod(FILE_MODE)
