import errno
import os
import uuid
from pathlib import Path
from unittest import mock

import pytest
from fsspec.implementations.memory import MemoryFileSystem

from lightning_dufp import files
from tests.files.test_places import write


@pytest.mark.parametrize("call", ["pathlib.Path.chmod", "os.fsync"])
@pytest.mark.parametrize("code", [errno.EPERM, errno.EINVAL, errno.ENOTSUP, errno.ENOSYS])
def test_a_mount_that_refuses_a_call_still_gets_its_file(tmp_path, call, code):
    with mock.patch(call, side_effect=OSError(code, os.strerror(code))):
        write(tmp_path / "ranking.csv")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["text"]


def test_a_full_disk_leaves_the_earlier_file(tmp_path):
    write(tmp_path / "ranking.csv", "old")
    with mock.patch("os.fsync", side_effect=OSError(errno.ENOSPC, "No space")), pytest.raises(OSError, match="space"):
        write(tmp_path / "ranking.csv", "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("can_rename", [True, False])
def test_a_file_that_another_program_holds(tmp_path, monkeypatch, can_rename):
    target, replace = tmp_path / "ranking.csv", Path.replace
    write(target, "old")

    def replace_unless_held(self, other):
        if other.exists():
            raise PermissionError(errno.EACCES, "Access is denied")
        return replace(self, other)

    monkeypatch.setattr(Path, "replace", replace_unless_held)
    monkeypatch.setattr("time.sleep", lambda seconds: None)
    if can_rename:
        write(target, "new")
    else:
        with mock.patch.object(Path, "rename", side_effect=PermissionError), pytest.raises(OSError, match="close it"):
            write(target, "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["new" if can_rename else "old"]


def test_a_failed_upload_leaves_the_earlier_file_whole(monkeypatch):
    url = f"memory://{uuid.uuid4().hex}/ranking.csv"
    write(url, "old")

    def break_off(self, local, path, **_):
        self.pipe_file(path, b"n")
        raise RuntimeError("connection reset")

    monkeypatch.setattr(MemoryFileSystem, "put_file", break_off)
    with pytest.raises(OSError, match="connection reset"):
        write(url, "new")
    assert files.glob(files.parent(url), "*") == [url]
    assert files.read_bytes(url) == files.local_copy(url).read_bytes() == b"old"
    assert not list(files.cache_folder().glob(".*partial"))


@pytest.mark.parametrize("links", [True, False])
def test_a_linked_file_outlasts_the_rewriting_of_its_source(tmp_path, monkeypatch, links):
    if not links:
        monkeypatch.setattr(Path, "hardlink_to", mock.Mock(side_effect=OSError(errno.EXDEV, "Cross-device link")))
    source, target = tmp_path / "bank", tmp_path / "later" / "bank"
    write(source, "old")
    for _ in range(2):
        files.link_file(source, target)
    assert source.samefile(target) == links
    write(source, "new")
    assert [path.read_text() for path in target.parent.iterdir()] == ["old"]
