"""A result folder is whole at any moment, and the table ranks what is in the folders."""

from itertools import count
from pathlib import Path

import pytest

from pp_impedance_est import InputError
from pp_impedance_est.fleet.folders import ResultFolder
from pp_impedance_est.fleet.table import FleetTable, failed_row
from pp_impedance_est.tables.outputs import write_files


class Saying:
    def __init__(self, word):
        self.word = word

    def save(self, folder):
        write_files(folder, dict.fromkeys(("lines.csv", "corrected.dss"), self.word))


def published(path, word):
    folder = ResultFolder(path)
    folder.publish(Saying(word), word, {"word": word})
    return folder


def contents(path):
    files = (file for file in path.rglob("*") if file.is_file() and file.name != "fleet.json")
    return {file.relative_to(path).as_posix(): file.read_text() for file in files}


def test_added_and_edited_files_outlive_a_replacement(tmp_path):
    folder = published(tmp_path / "a", "old")
    assert folder.reusable_row("old") == {"word": "old"}
    assert folder.reusable_row("new") is None
    write_files(folder.path / "plots", {"one.txt": "mine"})
    assert folder.reusable_row("old")
    (folder.path / "corrected.dss").write_text("edited")
    assert folder.reusable_row("old") is None
    published(folder.path, "new")
    assert contents(tmp_path) == {
        "a/lines.csv": "new",
        "a/corrected.dss": "new",
        "a/corrected.kept1.dss": "edited",
        "a/plots/one.txt": "mine",
    }


def test_a_folder_of_the_users_is_left_alone(tmp_path):
    write_files(tmp_path / "a", {"lines.csv": "mine"})
    with pytest.raises(InputError, match="no result of a fleet"):
        published(tmp_path / "a", "new")
    assert contents(tmp_path) == {"a/lines.csv": "mine"}


class Death(BaseException):
    pass


def test_death_at_any_step_of_a_replacement(tmp_path, monkeypatch):
    def dying(operation, steps):
        def step(*args, **kwargs):
            if not next(steps, False):
                raise Death
            return operation(*args, **kwargs)

        return step

    for lifetime in count():
        folder = published(tmp_path / str(lifetime) / "a", "old")
        (folder.path / "notes.txt").write_text("mine")
        steps = iter([True] * lifetime)
        with monkeypatch.context() as patch:
            for name in ("rename", "replace", "unlink", "rmdir"):
                patch.setattr(Path, name, dying(getattr(Path, name), steps))
            try:
                published(folder.path, "new")
                break
            except Death:
                pass
        assert not folder.path.exists() or folder.reusable_row("old") or folder.reusable_row("new")
        folder.prepare()
        word = folder.record().fingerprint
        assert contents(folder.path.parent) == {
            "a/lines.csv": word,
            "a/corrected.dss": word,
            "a/notes.txt": "mine",
        }
    assert lifetime > 5


def test_ranking(tmp_path):
    table = FleetTable(tmp_path, ["waiting", "broken", "unseen", "good", "bad", "overloaded"])
    table["broken"] = failed_row("two\nlines")
    table["unseen"] = {"status": "done"}
    for name, percent in (("good", 0.1), ("bad", 0.9), ("overloaded", None)):
        table[name] = {"status": "done", "rms_before_percent": percent, "rms_after_volt": 0.2}
    frame = table.frame()
    assert list(frame["name"]) == ["overloaded", "bad", "good", "unseen", "broken", "waiting"]
    assert list(frame["rank"].dropna()) == [1, 2, 3]
