"""A release's programs and files go on working: its names, signatures and format are recorded."""

import copy
import dataclasses
import inspect
import json
import re
import shutil
import tomllib

import diffrax
import numpy as np
import pyarrow.parquet as pq
import pytest
import typer
from numpy.testing import assert_allclose

import jaxrel
from jaxrel import study
from jaxrel.cli import _commands
from jaxrel.study._scenario._scenario import _tables_in, validate_scenario
from jaxrel.study._scenario._schema import Scenario
from tests.study.scenarios import UNCHECKED
from tests.support import ROOT, period

RELEASED = ROOT / "tests" / "released"
FORMAT_1, NEW_KEYS = RELEASED / "format-1", RELEASED / "format-1-new-keys"
# Results are made by jaxrel, so their constructors are not for users.
MADE_BY_JAXREL = ("Catalogue", "ElementSet", "Ephemeris", "Result", "StateVector")


class Elided:
    def __repr__(self):
        return "..."


def signature(function):
    def plain(parameter):
        default = parameter.default
        simple = default is parameter.empty or isinstance(default, str | int | float | None)
        default = default if simple else Elided()
        return parameter.replace(annotation=parameter.empty, default=default)

    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([plain(each) for each in parameters if each.name != "self"]))


def members(kind):
    if issubclass(kind, tuple):
        yield from (f".{name}" for name in kind._fields)
    else:
        if not hasattr(kind, "ok") and kind.__name__ not in MADE_BY_JAXREL:
            yield signature(kind.__init__)
        yield from (f".{field.name}" for field in dataclasses.fields(kind) if field.name[0] != "_")
    if issubclass(kind, diffrax.AbstractSolver):
        return  # Its methods are diffrax's.
    for name, member in inspect.getmembers_static(kind):
        if name[0] != "_" and isinstance(member, property):
            yield f".{name}"
        elif name[0] != "_" and name not in ("count", "index") and callable(getattr(kind, name)):
            yield f".{name}{signature(getattr(kind, name))}"


def scenario_keys(table, prefix=""):
    for name, field in table.model_fields.items():
        yield prefix + name
        for kind in _tables_in(field.annotation):
            yield from scenario_keys(kind, f"{prefix}{name}.")


def interface():
    yield "SolverError"
    yield from (f"Status.{name}" for name in jaxrel.Status._name_to_item)
    yield "enable_cache" + signature(jaxrel.enable_cache)
    for package in set(filter(str.islower, jaxrel.__all__)) - {"enable_cache"}:
        module = getattr(jaxrel, package)
        for name in module.__all__:
            item, path = getattr(module, name), f"{package}.{name}"
            if inspect.isclass(item):
                yield from (path + member for member in members(item))
            else:
                yield path + (signature(item) if inspect.isfunction(item) else "")
    for name, command in typer.main.get_command(_commands.app).commands.items():
        yield from (f"jaxrel {name} {flag}" for each in command.params for flag in each.opts)
    yield from (f"scenario key {key}" for key in scenario_keys(Scenario))


def test_public_names_and_signatures_are_those_recorded():
    """A line that goes or changes needs an upgrade step in the changelog."""
    recorded = (RELEASED / "interface.txt").read_text(encoding="utf-8").splitlines()
    assert sorted(set(interface())) == recorded


def keys_of(entry):
    if isinstance(entry, dict):
        yield from entry
    if isinstance(entry, dict | list):
        for inner in entry.values() if isinstance(entry, dict) else entry:
            yield from keys_of(inner)


@pytest.mark.parametrize("release", [FORMAT_1, NEW_KEYS], ids=lambda path: path.name)
def test_the_manual_names_every_key_and_column(release):
    page = (ROOT / "docs" / "scenarios.md").read_text(encoding="utf-8")
    words = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", page))))
    stored = study.load(release / "result")
    keys = {key.split(".")[-1] for key in scenario_keys(Scenario)}
    assert keys | set(keys_of(stored.summary)) | set(stored.samples.column_names) <= words


def assert_holds_all_of(found, stored):
    if isinstance(stored, dict):
        for key, value in stored.items():
            assert_holds_all_of(found[key], value)
    elif isinstance(stored, list):
        for pair in zip(found, stored, strict=True):
            assert_holds_all_of(*pair)
    else:
        assert found == stored


@pytest.mark.parametrize("release", [FORMAT_1, NEW_KEYS], ids=lambda path: path.name)
def test_a_stored_result_opens_whole(release):
    folder = release / "result"
    result = study.load(folder)
    stored = json.loads((folder / "result.json").read_text(encoding="utf-8"))
    assert_holds_all_of(result.summary, stored | {"format": 2})
    assert result.samples.to_pydict() == pq.read_table(folder / "samples").to_pydict()
    assert_allclose(result.plan.total_delta_v, result.summary["plan"]["total_delta_v_m_s"])
    assert "delta-v" in repr(result).lower()


@pytest.mark.parametrize(
    "release", [FORMAT_1, pytest.param(NEW_KEYS, marks=pytest.mark.slow)], ids=lambda p: p.name
)
@pytest.mark.filterwarnings("error:Sample")
def test_a_stored_sample_replays_as_it_was_flown(release):
    result = study.load(release / "result")
    flight = result.replay(5, [result.summary["duration_s"]])
    stored = [result.samples[name][5].as_py() for name in ("x_m", "y_m", "z_m")]
    assert_allclose(flight.deputies[0, :3], stored, rtol=0, atol=1e-3)


@pytest.mark.parametrize(("release", "model"), [(FORMAT_1, "j2"), (NEW_KEYS, "earth")])
def test_a_stored_study_keeps_the_forces_and_the_horizon_that_it_was_flown_with(release, model):
    result = study.load(release / "result")
    scenario = validate_scenario(result.summary["scenario"])
    assert scenario.forces.model == model and not scenario.forces.coefficients_from_files
    assert scenario.safety.drift_hours == 0
    orbit = period(1e3 * scenario.chief.a_km)
    for key in ("horizon_s", "drift_horizon_s"):
        assert result.summary["safety"][key] == pytest.approx(result.summary["duration_s"] + orbit)
    assert "its free drifts until 1.58 h after" in repr(result)


def test_the_arcs_of_format_1_are_those_that_shared_their_errors(tmp_path):
    folder = shutil.copytree(FORMAT_1 / "result", tmp_path / "result")
    stored = json.loads((folder / "result.json").read_text(encoding="utf-8"))
    # The second turns from the first. The third reverses, and the fourth follows a coast.
    burns = [(0, [0, 1, 0]), (10, [0.1, 1, 0]), (20, [0, -1, 0]), (31, [0.1, -1, 0])]
    stored["plan"] |= {"impulses": []}
    stored["plan"]["burns"] = [
        {"start_s": t, "duration_s": 10, "acceleration_rtn_m_s2": thrust} for t, thrust in burns
    ]
    (folder / "result.json").write_text(json.dumps(stored), encoding="utf-8")
    assert study.load(folder).plan.arcs.tolist() == [0, 0, 1, 2]


def test_a_sample_that_no_longer_ends_where_it_did_gives_a_warning():
    stored = study.load(FORMAT_1 / "result")
    summary = copy.deepcopy(stored.summary)
    summary["plan"]["impulses"][0]["delta_v_rtn_m_s"][1] += 1e-4
    # That moves the end by 3 Δv t along the track.
    with pytest.warns(UserWarning, match=r"Sample 5 now ends (9|10)\.\d+ m from where jaxrel 0\.1"):
        study.Result(summary, stored.folder).replay(5, [100.0])


def test_a_result_that_lacks_a_field_names_it():
    result = study.load(FORMAT_1 / "result")
    del result.summary["plan"]["impulses"][0]["time_s"]
    with pytest.raises(ValueError, match=r"damaged at plan\.impulses\.0\.time_s"):
        _ = result.plan


def test_a_released_study_is_not_continued_by_this_engine(tmp_path):
    folder = shutil.copytree(FORMAT_1 / "result", tmp_path / "result")
    with pytest.raises(ValueError, match=r"holds a study by jaxrel 0\.1\.0"):
        study.run(FORMAT_1 / "scenario.toml", folder, samples=1000)
    assert study.load(folder).samples == study.load(FORMAT_1 / "result").samples


def test_a_scenario_of_format_1_gives_what_it_gave():
    tables = tomllib.loads((FORMAT_1 / "scenario.toml").read_text(encoding="utf-8"))
    found, stored = study.run(tables | UNCHECKED), study.load(FORMAT_1 / "result")
    assert set(keys_of(found.summary)) >= set(keys_of(stored.summary))
    assert_allclose(found.summary["miss_roe_m"], stored.summary["miss_roe_m"], rtol=0, atol=2e-3)
    for name in ("miss_dlambda_m", "distance_m"):
        assert_allclose(np.array(found.samples[name]), stored.samples[name], rtol=0, atol=5e-3)
