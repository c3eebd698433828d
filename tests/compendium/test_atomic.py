import os

import pytest

from rarelib.compendium.atomic import write_atomic


def test_writes_text_as_utf8_and_creates_folders(tmp_path):
    write_atomic(tmp_path / "a" / "b.txt", "γ\n")
    assert (tmp_path / "a" / "b.txt").read_bytes() == "γ\n".encode()


def test_a_write_that_fails_leaves_the_old_file_and_no_litter(tmp_path, monkeypatch):
    write_atomic(tmp_path / "table.csv", b"old")

    def full_disk(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        write_atomic(tmp_path / "table.csv", b"new")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]
