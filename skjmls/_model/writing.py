"""Write a file without losing the one that was there, or what the system knows about it."""

import errno
import os
import shutil
import stat
import uuid
from contextlib import suppress
from pathlib import Path

_ANYONE_MAY_WRITE = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH
# A file may be writable and yet not replaceable: its folder is closed to us, we cannot give
# a new file its owner, or it is a mount point, as a single file shared with a container is.
_NOT_REPLACEABLE = {errno.EACCES, errno.EPERM, errno.EROFS, errno.EINVAL, errno.EBUSY}
# These name a file that is already open, and a replacement would not reach its descriptor.
_DESCRIPTORS = ("/dev/stdout", "/dev/stderr", "/dev/fd/", "/proc/")


def write_text(path: Path, text: str) -> None:
    """Write a file, pipe or device. A file that cannot be written keeps its old contents."""
    data = text.encode("utf-8")
    if not path.exists():
        _create(path.resolve(), data)
    elif path.is_file() and not os.path.abspath(path).startswith(_DESCRIPTORS):
        _update(path.resolve(), data)
    else:
        path.write_bytes(data)


def _create(path: Path, data: bytes) -> None:
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {path}: the folder {path.parent} does not exist.")
    try:
        _replace(path, data)
    except PermissionError as error:  # it names the temporary file
        raise PermissionError(error.errno, error.strerror, str(path)) from None


def _update(path: Path, data: bytes) -> None:
    status = path.stat()
    if not status.st_mode & _ANYONE_MAY_WRITE:  # which the system would let root ignore
        raise PermissionError(errno.EACCES, "Cannot save onto a read-only file", str(path))
    os.close(os.open(path, os.O_WRONLY))  # a rename would ask only the folder's permission
    if status.st_nlink > 1:
        _overwrite(path, data)
        return
    try:
        _replace(path, data)
    except OSError as error:
        if error.errno not in _NOT_REPLACEABLE:
            raise
        _overwrite(path, data)


def _replace(path: Path, data: bytes) -> None:
    """Put a new file in the path's place in a single step."""
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(temporary, "xb") as file:
            if path.exists():
                _copy_access(path, temporary)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def _copy_access(source: Path, target: Path) -> None:
    """Copy the owner, group, mode and extended attributes."""
    wanted, found = source.stat(), target.stat()
    if (wanted.st_uid, wanted.st_gid) != (found.st_uid, found.st_gid):
        os.chown(target, wanted.st_uid, wanted.st_gid)
    shutil.copystat(source, target)


def _overwrite(path: Path, data: bytes) -> None:
    """Write into the file itself, and put the old contents back if that fails."""
    old = path.read_bytes()
    try:
        _fill(path, data)
    except BaseException:
        with suppress(OSError):
            _fill(path, old)
        raise


def _fill(path: Path, data: bytes) -> None:
    with open(path, "r+b") as file:  # not emptied first, so it keeps its room on a full disk
        file.write(data)
        file.truncate()
        os.fsync(file.fileno())
