"""Writes a file so that it is either whole or as it was before."""

import contextlib
import os
import secrets
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


def check_replaceable(path: str | os.PathLike[str]) -> Path:
    """Return the file that `path` leads to; refuse a place that an ordinary file cannot take."""
    given = Path(path)
    if given.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    if given.exists() and not given.is_file():
        raise OSError(
            f"{path} is a pipe, a socket or a device, which writing would replace. Give the name "
            "of an ordinary file, and copy that."
        )
    target = given.resolve()  # a link stays a link
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder does not exist. Create it first.")
    return target


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a new file, which takes the place of `path` once the block has ended well."""
    target = check_replaceable(path)
    old = target.stat() if target.exists() else None
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")
    # Until it is whole and has the old file's permissions, the draft is its owner's alone.
    mode = 0o666 if old is None else 0o600
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            if old is not None:
                _copy_permissions(old, draft)
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
    _sync_folder(target.parent)


def _copy_permissions(old: os.stat_result, draft: Path) -> None:
    mode = stat.S_IMODE(old.st_mode)
    if draft.stat().st_gid != old.st_gid:
        try:
            os.chown(draft, -1, old.st_gid)
        except OSError:  # what was granted to one group must not pass to another
            mode &= ~stat.S_IRWXG
    draft.chmod(mode)


def _sync_folder(folder: Path) -> None:
    """Make the new name outlast a power cut. Windows and some file systems cannot."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
