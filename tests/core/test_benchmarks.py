import importlib.util

from benchmarks import __main__ as command
from benchmarks.timing import Row


def test_absent_peers_are_skipped_and_named(tmp_path, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda *_: None)
    command.main(["truth_speed", "planner_speed", "maps_speed", "--out", str(tmp_path)])
    table = (tmp_path / "speed.md").read_text(encoding="utf-8")
    assert "JAX on cpu" in table
    for peer in ("heyoka", "clarabel", "astrojax", "brahe"):
        assert f"skipped: {peer} is not installed" in table


def test_a_missed_target_is_marked():
    assert "missed" in str(Row("", "", "", 1.4, 1.5))
    assert "missed" not in str(Row("", "", "", 1.5, 1.5))
    assert "missed" in str(Row("", "", "", 11, most=10))
    assert "missed" not in str(Row("", "", "", 10, most=10))
