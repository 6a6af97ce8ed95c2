import os
import shutil
import uuid
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest
from fsspec.implementations.memory import MemoryFileSystem

from lightning_dufp import DuFPError, files
from tests.files.test_places import write


@pytest.fixture
def url(tmp_path, monkeypatch):
    monkeypatch.setenv("LIGHTNING_DUFP_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("LIGHTNING_DUFP_HOME", str(tmp_path / "home"))
    url = f"memory://{uuid.uuid4().hex}/bank.safetensors"
    MemoryFileSystem().pipe_file(url, b"one")
    return url


@pytest.fixture
def downloads():
    with mock.patch.object(MemoryFileSystem, "get_file", autospec=True, side_effect=MemoryFileSystem.get_file) as spy:
        yield spy


def cached():
    return sorted(path.read_bytes() for path in files.cache_folder().rglob("*.safetensors"))


def test_each_version_is_fetched_once_and_replaces_the_last(url, downloads):
    with ThreadPoolExecutor(4) as threads:
        assert len(set(threads.map(files.local_copy, [url] * 8))) == 1
    assert downloads.call_count == 1
    MemoryFileSystem().pipe_file(url, b"two")
    assert files.local_copy(url).read_bytes() == b"two"
    assert (downloads.call_count, cached()) == (2, [b"two"])


def test_what_this_machine_uploaded_is_not_fetched(url, downloads):
    write(url, "mine")
    assert (files.local_copy(url).read_text(), downloads.call_count) == ("mine", 0)


def test_a_broken_download_is_not_kept(url):
    def stop_early(self, path, local):
        with open(local, "wb") as file:
            file.write(b"o")

    with mock.patch.object(MemoryFileSystem, "get_file", stop_early), pytest.raises(OSError, match="incomplete"):
        files.local_copy(url)
    assert files.local_copy(url).read_bytes() == b"one"


def test_a_store_that_tells_no_version_is_read_again(url, monkeypatch):
    monkeypatch.setattr(MemoryFileSystem, "info", lambda self, path, **_: {"type": "file", "size": 3})
    files.local_copy(url)
    MemoryFileSystem().pipe_file(url, b"two")
    assert files.local_copy(url).read_bytes() == b"two"


def test_copies_that_have_long_been_unused_go(url):
    os.utime(files.local_copy(url).parent.parent, (0, 0))
    write(files.join(files.parent(url), "other.safetensors"), "other")
    assert cached() == [b"other"]


def test_the_lasting_folder_outlives_the_cache(url, tmp_path):
    (files.lasting_folder(files.parent(url)) / "labels").write_text("mine")
    shutil.rmtree(files.cache_folder())
    assert (files.lasting_folder(files.parent(url) + "/") / "labels").read_text() == "mine"
    assert not list(files.lasting_folder(url).iterdir())
    assert files.lasting_folder(tmp_path) == tmp_path


def test_a_cache_that_cannot_be_written_names_the_cure(url, tmp_path):
    (tmp_path / "cache").write_text("a file")
    with pytest.raises(DuFPError, match="LIGHTNING_DUFP_CACHE"):
        files.local_copy(url)
