"""A folder has one writer at a time, on any file system."""

import errno

import pytest

from hpvjax.errors import StorageError
from hpvjax.storage.folders import open_folder


def no_flock(*arguments):
    raise OSError(errno.ENOSYS, "Function not implemented")


@pytest.mark.filterwarnings("ignore:.*flock")
@pytest.mark.parametrize("has_flock", [True, False])
def test_a_second_writer_is_refused_until_the_first_has_left(tmp_path, monkeypatch, has_flock):
    """Some clusters' file systems have no flock."""
    if not has_flock:
        monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", no_flock)

    def write(text):
        with open_folder(tmp_path, "simulate", ["a.txt"], overwrite=True) as folder:
            folder.add({"a.txt": text}, {})

    with open_folder(tmp_path, "simulate", ["a.txt"]) as first:
        first.add({"a.txt": "first"}, {})
        for _ in range(2):  # a refused writer must leave the lock as it was
            with pytest.raises(StorageError, match="another process is writing"):
                write("second")
    assert (tmp_path / "a.txt").read_text() == "first"
    write("third")
    assert (tmp_path / "a.txt").read_text() == "third"
