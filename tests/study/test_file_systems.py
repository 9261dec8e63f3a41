"""Full disks, and what Windows and macOS do with files, imitated on any system."""

import errno
import io
import os
import sys
import tomllib
from pathlib import Path

import pytest

from jaxrel import cli, formats, maneuvers, study
from jaxrel.study._results._folder import lock_folder
from jaxrel.study._scenario._scenario import read_tables
from tests.study.scenarios import from_file, write
from tests.support import ROOT

PLAN = maneuvers.Impulses([0.0], [[0, 0.01, 0]])


def in_use(source, target):
    """What `os.replace` raises on Windows while another program has the file open."""
    error = PermissionError(errno.EACCES, "Access is denied", str(source), None, str(target))
    error.winerror = 5
    return error


def full(*_):
    return OSError(errno.ENOSPC, "No space left on device")


def refuse(monkeypatch, name, fault, times=sys.maxsize):
    replace, refusals = Path.replace, []

    def refusing(source, target):
        if target.name == name and len(refusals) < times:
            refusals.append(target)
            raise fault(source, target)
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", refusing)
    monkeypatch.setattr("time.sleep", lambda _: None)


def test_an_export_or_report_that_cannot_be_written_stops_the_run(tmp_path, monkeypatch):
    scenario, out = write(tmp_path), tmp_path / "out"
    monkeypatch.setattr("jaxrel.study._report._figures.pictures", lambda *_: [])
    for name, fault, message in (
        ("plan.csv", full, "No space left.*Free some space"),
        ("report.html", full, "No space left.*Free some space"),
        ("plan.csv", in_use, r"out.plan\.csv: .*Close any program"),
    ):
        with monkeypatch.context() as patch, pytest.raises(ValueError, match=message) as caught:
            refuse(patch, name, fault)
            study.run(scenario, out)
        assert "Finished chunks are kept" in str(caught.value)
        assert not (out / "result.json").exists() and not list(out.glob(".*.partial"))
    assert not study.run(scenario, out).summary["warnings"] and (out / "report.html").exists()


def test_a_file_that_a_scanner_holds_for_a_moment_is_written(tmp_path, monkeypatch):
    refuse(monkeypatch, "plan.csv", in_use, times=3)
    formats.write_csv(tmp_path / "plan.csv", "deputy", None, PLAN)
    assert [path.name for path in tmp_path.iterdir()] == ["plan.csv"]


def test_an_input_is_known_by_another_spelling(tmp_path):
    """A link stands for a name in another letter case, where the file system ignores that."""
    (tmp_path / "chief.oem").write_text("mine")
    os.link(tmp_path / "chief.oem", tmp_path / "other.oem")
    with lock_folder(tmp_path, True) as folder, pytest.raises(ValueError, match="is an input"):
        folder.require_not_input(None, str(tmp_path / "other.oem"))


def test_what_a_file_manager_leaves_among_the_samples_is_passed_over(tmp_path):
    (tmp_path / "samples").mkdir()
    for name in (".DS_Store", "desktop.ini", "Thumbs.db"):
        (tmp_path / "samples" / name).touch()
    with lock_folder(tmp_path, False) as folder:
        assert folder.finished_chunks() == ([], 0)


@pytest.mark.parametrize("path", [r"C:\Users\me\pair.tle", r"orbits\pair.tle", r"data\new.tle"])
def test_backslashes_in_double_quotes_get_their_remedy(tmp_path, path):
    scenario = write(tmp_path, *from_file("PATH", 1, 2), ("'PATH'", f'"{path}"'))
    with pytest.raises(ValueError, match="forward slashes"):
        study.run(scenario)


def test_a_name_that_starts_with_a_tilde_is_only_a_name(tmp_path):
    with pytest.raises(ValueError, match="no such file"):
        study.run(write(tmp_path, *from_file("~pair.tle", 1, 2)))


@pytest.mark.parametrize("saved_as", ["cp1252", "cp932", "utf-16", "utf-8-sig"])
def test_a_redirected_example_is_read_back(tmp_path, monkeypatch, saved_as):
    """Python writes in one code page, and a shell may read that in another and save it anew."""
    for example in (ROOT / "jaxrel" / "examples").glob("*.toml"):
        pipe = io.TextIOWrapper(io.BytesIO(), "cp1252", newline="\r\n", write_through=True)
        monkeypatch.setattr(sys, "stdout", pipe)
        monkeypatch.setattr(sys, "argv", ["jaxrel", "example", example.stem])
        with pytest.raises(SystemExit):
            cli.main()
        text = pipe.buffer.getvalue().decode("cp437")
        (tmp_path / "mine.toml").write_bytes(text.encode(saved_as))
        original = example.read_text(encoding="utf-8")
        assert text == original.replace("\n", "\r\n")
        assert read_tables(tmp_path / "mine.toml") == tomllib.loads(original)


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOTSUP])
def test_a_file_system_without_locks_is_not_taken_for_a_full_one(tmp_path, monkeypatch, code):
    def no_locks(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", no_locks)
    with pytest.raises(ValueError, match=r"gives no locks.*local disk") as caught:
        study.run(write(tmp_path), tmp_path / "out")
    assert "space" not in str(caught.value) and not (tmp_path / "out").exists()


@pytest.mark.parametrize("code", [errno.EROFS, errno.EIO, errno.EDQUOT])
def test_only_a_lack_of_space_is_told_to_free_some(tmp_path, code):
    with pytest.raises(ValueError, match="another folder") as caught, lock_folder(tmp_path, False):
        raise OSError(code, os.strerror(code))
    assert ("Free some space" in str(caught.value)) == (code == errno.EDQUOT)
