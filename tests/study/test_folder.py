import errno
import json
import os

import pytest

from tests.study.files import contents
from torchlmb import InputError, Notice
from torchlmb.study.folder import hash_inputs, replacing


def write(folder, **files):
    with replacing(folder / "study.json", {}) as scratch:
        for name, text in files.items():
            (scratch / name).write_text(text)


@pytest.mark.parametrize("failing", range(6))
def test_a_failure_at_any_move_is_undone(tmp_path, monkeypatch, failing):
    write(tmp_path, a="old", b="old")
    before, moves, move = contents(tmp_path), iter(range(99)), os.replace

    def locked(source, target):
        if next(moves) == failing:
            raise PermissionError(errno.EACCES, "open in another program")
        move(source, target)

    monkeypatch.setattr(os, "replace", locked)
    with pytest.raises(PermissionError):
        write(tmp_path, a="new", c="new")
    assert contents(tmp_path) == before


def test_a_full_disk_names_the_folder_and_leaves_none(tmp_path):
    with pytest.raises(OSError, match="deep"), replacing(tmp_path / "new/deep/study.json", {}):
        raise OSError(errno.ENOSPC, "No space left on device")
    assert not contents(tmp_path)


@pytest.mark.parametrize("name", ["a", "study.json"])
def test_a_users_file_is_not_replaced(tmp_path, name):
    (tmp_path / name).write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(InputError, match=f"holds {name}, which torchlmb did not write"):
        write(tmp_path, a="new")
    assert contents(tmp_path) == before


def test_a_stale_file_that_was_edited_is_kept(tmp_path):
    write(tmp_path, a="old", b="old")
    (tmp_path / "b").write_text("edited")
    with pytest.warns(Notice, match="edited: b"):
        write(tmp_path, c="new")
    assert {path.name for path in tmp_path.iterdir()} == {"b", "c", "study.json"}


def test_a_record_cannot_remove_files_outside_its_folder(tmp_path):
    write(tmp_path / "out", a="same")
    (tmp_path / "a").write_text("same")
    record = json.loads((tmp_path / "out/study.json").read_text())
    record["files"]["../a"] = record["files"]["a"]
    (tmp_path / "out/study.json").write_text(json.dumps(record))
    write(tmp_path / "out", b="new")
    assert (tmp_path / "a").exists()


def test_a_folder_is_hashed_by_its_files(tmp_path):
    (tmp_path / "buses.csv").write_text("abc")
    digest = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad"  # FIPS 180-2, B.1
    assert hash_inputs([tmp_path]) == [{"name": f"{tmp_path.name}/buses.csv", "sha256": digest}]
