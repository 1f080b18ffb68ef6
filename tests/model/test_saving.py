"""What ``save`` does to whatever is already at its path."""

import errno
import os
import stat
import tempfile
from pathlib import Path

import pytest

from skjmls import JMLS
from tests.system import IS_ROOT, NOBODY, unprivileged

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files")
needs_root = pytest.mark.skipif(not IS_ROOT, reason="only root can make another user's file")

OLD, NEW = JMLS(A=0.5, Q=1, C=1, R=1), JMLS(R=2)


@pytest.fixture
def path():
    """A saved model in a folder that every user may write in."""
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o777)
        OLD.save(Path(folder, "m.json"))
        yield Path(folder, "m.json")


def access(path):
    status = path.stat()
    return status.st_uid, status.st_gid, stat.S_IMODE(status.st_mode)


def test_a_read_only_file_is_refused(path):
    path.chmod(0o444)
    with pytest.raises(PermissionError, match=r"read-only.*m\.json"):
        NEW.save(path)
    assert JMLS.load(path) == OLD


@needs_root
def test_a_file_that_only_its_owner_may_write_is_refused(path):
    path.chmod(0o644)
    with unprivileged(), pytest.raises(PermissionError, match=r"m\.json"):
        NEW.save(path)
    assert JMLS.load(path) == OLD


@needs_root
def test_root_keeps_the_owner(path):
    os.chown(path, NOBODY, 1234)
    path.chmod(0o640)
    NEW.save(path)
    assert (JMLS.load(path), access(path)) == (NEW, (NOBODY, 1234, 0o640))


@needs_root
def test_another_user_keeps_the_owner(path):
    os.chown(path, 1234, 1234)
    path.chmod(0o666)
    with unprivileged():
        NEW.save(path)
    assert (JMLS.load(path), access(path)) == (NEW, (1234, 1234, 0o666))
    assert os.listdir(path.parent) == ["m.json"]


def test_a_read_only_folder_allows_only_its_writable_files(path):
    path.chmod(0o666)
    path.parent.chmod(0o555)
    with unprivileged():
        NEW.save(path)
        with pytest.raises(PermissionError, match=r"other\.json"):
            NEW.save(path.with_name("other.json"))
    assert JMLS.load(path) == NEW


@pytest.mark.parametrize("make_link", [Path.hardlink_to, Path.symlink_to])
def test_links_stay_links(path, make_link):
    link = path.with_name("link.json")
    make_link(link, path)
    NEW.save(link)
    assert link.samefile(path)
    assert JMLS.load(path) == NEW


def test_a_replaced_file_is_dated_now(path):
    os.utime(path, (0, 0))
    NEW.save(path)
    assert path.stat().st_mtime > 0


def test_a_pipe_is_written_through(path):
    pipe = path.with_name("pipe")
    os.mkfifo(pipe)
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        OLD.save(pipe)
        assert reader.read() == path.read_bytes()
    assert pipe.is_fifo()


def test_an_open_descriptor_is_written_through(path):
    with open(path.with_name("output"), "w+b") as output:
        OLD.save(f"/dev/fd/{output.fileno()}")
        output.seek(0)
        assert output.read() == path.read_bytes()


@pytest.mark.parametrize(("old", "new"), [(OLD, NEW), (NEW, OLD)])
def test_a_failed_save_in_place_puts_the_old_model_back(path, old, new, monkeypatch):
    def full_disk(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    old.save(path)
    path.with_name("link.json").hardlink_to(path)
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        new.save(path)
    assert JMLS.load(path) == old
