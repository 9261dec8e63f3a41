"""A small scenario to vary, whose plan has the same shape as the packaged example's."""

import tomllib

from tests.support import ROOT

BASE = """\
format = 1

[chief]
a_km = 6883.5
e = 0.001
i_deg = 97.44
raan_deg = 95
argp_deg = 90
mean_anomaly_deg = 0

[deputy]
roe_m = [0, 0, 0, 300, 0, 500]

[target]
roe_m = [0, 200, 0, 180, 0, 300]
duration_orbits = 6

[guidance]
method = "closed_form"
refine = false

[dispersion]
samples = 100
magnitude_sigma_percent = 1
"""
ELEMENTS = BASE[BASE.index("a_km") : BASE.index("\n[deputy]")]
DEPUTY = "roe_m = [0, 0, 0, 300, 0, 500]"
# With an epoch, a run would otherwise compile its flights at degree 70.
UNCHECKED = {"forces": {"model": "j2", "earth_check": False}}


def write(folder, *replacements, text=BASE):
    for old, new in replacements:
        assert old in text
        text = text.replace(old, new, 1)
    path = folder / "scenario.toml"
    path.write_text(text, encoding="utf-8")
    return path


def from_file(path, chief, deputy):
    return (
        (ELEMENTS, f"file = '{path}'\nobject = {chief!r}\n"),
        (DEPUTY, f"file = '{path}'\nobject = {deputy!r}"),
    )


def forces(keys):
    return [("[dispersion]", f"[forces]\n{keys}\n[dispersion]")]


def safety(keys):
    return [("[dispersion]", f"[safety]\n{keys}\n[dispersion]")]


def snapshot(folder):
    paths = (path for path in folder.rglob("*") if path.name != ".lock")
    return {path: path.is_file() and (path.read_bytes(), path.stat().st_mtime_ns) for path in paths}


def example(name, **tables):
    scenario = tomllib.loads((ROOT / f"jaxrel/examples/{name}.toml").read_text(encoding="utf-8"))
    for key, changes in tables.items():
        scenario[key] = changes and scenario.get(key, {}) | changes
    return {key: value for key, value in scenario.items() if value is not None}
