import os
import uuid
from pathlib import Path

import pytest
from fsspec.implementations.memory import MemoryFileSystem

from lightning_dufp import DuFPError, files


def write(path, text="text"):
    with files.atomic_path(path) as scratch:
        scratch.write_text(text)


@pytest.fixture(params=["local", "file URL", "memory"])
def folder(request, tmp_path):
    name = "run [1] é"
    return {
        "local": tmp_path / name,
        "file URL": f"file://{tmp_path}/{name}",
        "memory": f"memory://{uuid.uuid4().hex}/{name}/",
    }[request.param]


def test_local_and_remote_folders_behave_alike(folder):
    assert not files.exists(folder)
    assert files.glob(folder, "*") == []
    wanted = [files.join(folder, "a", "ranking.CSV"), files.join(folder, "b", "ranking.CSV")]
    for path in (*wanted, files.join(folder, "other.txt")):
        write(path)
    assert files.glob(folder, "*/ranking.*") == wanted
    assert [files.name_of(path) for path in files.glob(folder, "*")] == ["a", "b", "other.txt"]
    first = wanted[0]
    assert files.parent(files.parent(first)) == files.place(folder)
    assert (files.is_dir(folder), files.is_file(folder), files.is_file(first)) == (True, False, True)
    assert (files.suffix_of(first), files.size_of(first), files.read_bytes(first)) == (".csv", 4, b"text")
    assert files.modified(first) <= files.modified(wanted[1])
    files.remove(first)
    files.remove(first)
    with pytest.raises(FileNotFoundError):
        files.read_bytes(first)


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ("s3://bucket/run/", "s3://bucket/run"),
        (Path("s3://bucket/run"), "s3://bucket/run"),
        ("simplecache::gs://bucket/run", "simplecache::gs://bucket/run"),
        ("file:///data/run", Path("/data/run")),
        ("C://runs", Path("C://runs")),
        ("runs/12:30/s3:/x", Path("runs/12:30/s3:/x")),
        ("~/runs", Path(os.path.expanduser("~/runs"))),
    ],
)
def test_what_counts_as_a_url(given, meant):
    assert files.place(given) == meant


def test_an_unknown_store_names_the_packages():
    with pytest.raises(DuFPError, match="s3fs"):
        files.exists("s4://bucket/run")


def test_an_unreachable_store_is_not_taken_for_an_empty_one(monkeypatch):
    def refuse(*_, **__):
        raise RuntimeError("no credentials")

    monkeypatch.setattr(MemoryFileSystem, "info", refuse)
    with pytest.raises(OSError, match=r"Could not reach memory://bucket/x.*no credentials"):
        files.exists("memory://bucket/x")
