"""The made-up orbit of `messages` in each kind of ephemeris."""

import numpy as np

from jaxrel import formats
from tests.formats.messages import AXES, COVARIANCE, EPOCH, FILES, STATE, later, tags, xml
from tests.support import scipy_flight

TIMES = np.arange(0, 721, 60)
FLIGHT = scipy_flight(STATE, TIMES)
TRIANGLE = [f"{x / 1e6:.10e}" for x in COVARIANCE[np.tril_indices(6)]]


def in_frame(frame, states=FLIGHT):
    gcrf = formats.change_frame(states, EPOCH, "TEME", "GCRF")
    pairs = zip(TIMES, gcrf, strict=True)
    return [(int(t), formats.change_frame(state, later(t), "GCRF", frame)) for t, state in pairs]


def numbers(values):
    return " ".join(f"{x:.10f}" for x in values)


def sp3(velocities=True, satellites=("L51",), states=FLIGHT):
    text = f"#d{'PV'[velocities]}2026  3  1 12  0 18.00000000      13 ORBIT IGS20 FIT TEST\n"
    text += "## 2408  43218.00000000    60.00000000 61100 0.5002083333333\n"
    text += "%c L  cc GPS ccc cccc cccc cccc cccc ccccc ccccc ccccc ccccc\n/* made up\n"
    for t, state in in_frame("ITRF", states):
        text += f"*  2026  3  1 12 {t // 60:2} 18.00000000\n"
        for name in satellites:
            for kind, vector in [("P", state[:3] / 1e3), ("V", state[3:] * 10)][: 1 + velocities]:
                text += kind + name + "".join(f"{x:14.6f}" for x in vector) + " 999999.999999\n"
    return text + "EOF\n"


def stk(system="J2000", frame="EME2000", keys="", table="EphemerisTimePosVel", unit=1, stamp=str):
    width = 3 if table.endswith("Pos") else 6
    rows = "".join(f"{stamp(t)} {numbers(x[:width] / unit)}\n" for t, x in in_frame(frame))
    head = "stk.v.12.0\n# made up\nBEGIN Ephemeris\nNumberOfEphemerisPoints 13\n"
    head += "ScenarioEpoch 1 Mar 2026 12:00:00.000\n" + f"CoordinateSystem {system}\n" * bool(
        system
    )
    return f"{head}{keys}\n{table}\n{rows}END Ephemeris\n"


def starlink():
    text = "created:2026-03-01 11:00:00 UTC\nephemeris_start:2026-03-01 12:00:00 UTC "
    text += "ephemeris_stop:2026-03-01 12:12:00 UTC step_size:60\nephemeris_source:blend\nUVW\n"
    block = "".join(" ".join(TRIANGLE[k : k + 7]) + "\n" for k in (0, 7, 14))
    rows = (f"{later(t):%Y%j%H%M%S}.000 {numbers(x / 1e3)}\n" for t, x in in_frame("EME2000"))
    return text + "".join(row + block for row in rows)


def eof():
    text = "<Earth_Explorer_File>\n" + tags({"Mission": "Delta-1", "Ref_Frame": "EARTH_FIXED"})
    for t, state in in_frame("ITRF"):
        text += f"<OSV>\n<UTC>UTC={later(t):%Y-%m-%dT%H:%M:%S.%f}</UTC>\n"
        for key, x in zip(["X", "Y", "Z", "VX", "VY", "VZ"], state, strict=True):
            text += f'<{key} unit="m{"/s" * (key[0] == "V")}">{x:+.6f}</{key}>\n'
        text += "<Quality>NOMINAL</Quality>\n</OSV>\n"
    return text + "</Earth_Explorer_File>\n"


def kvn_block(kind, keys, rows=()):
    lines = [f"{kind}_START", *(f"{key} = {value}" for key, value in keys.items()), *rows]
    return "\n".join([*lines, f"{kind}_STOP\n"])


OCM_META = {
    "OBJECT_NAME": "EPSILON",
    "OBJECT_DESIGNATOR": 71005,
    "EPOCH_TZERO": "2026-060T12:00:00",
}
OCM_ROWS = [f"{t} {numbers(x / 1e3)}" for t, x in in_frame("GCRF")]
OCM_PHYS = {"DRAG_CONST_AREA": 1.5, "DRAG_COEFF_NOM": 2.2, "WET_MASS": 200}
COVARIANCE_TAGS = tags(
    {"EPOCH": "2026-060T12:00:00", "COV_REF_FRAME": "RTN"}
    | dict(
        zip(
            (f"C{AXES[i]}_{AXES[j]}" for i in range(6) for j in range(i + 1)), TRIANGLE, strict=True
        )
    )
)


def covariance_block(seconds, matrix, frame):
    rows = [" ".join(f"{x / 1e6:.15e}" for x in row[: k + 1]) for k, row in enumerate(matrix)]
    keys = {"EPOCH": f"{later(seconds):%Y-%m-%dT%H:%M:%S}", "COV_REF_FRAME": frame}
    return kvn_block("COVARIANCE", keys, rows)


EPHEMERIDES = {
    "sp3": sp3(),
    "sp3 positions": sp3(velocities=False),
    "stk": stk(),
    "starlink": starlink(),
    "eof": eof(),
    "ocm kvn": "CCSDS_OCM_VERS = 3.0\n"
    + kvn_block("META", OCM_META)
    + kvn_block("TRAJ", {"TRAJ_UNITS": "[km, km, km, km/s, km/s, km/s]"}, OCM_ROWS)
    + kvn_block("PHYS", OCM_PHYS),
    "ocm xml": xml(
        "ocm",
        f"<metadata>{tags(OCM_META)}</metadata><data><traj>"
        + "".join(tags({"trajLine": row}) for row in OCM_ROWS)
        + f"</traj><phys>{tags(OCM_PHYS)}</phys></data>",
    ),
    "oem kvn covariance": FILES["oem kvn"] + covariance_block(0, COVARIANCE, "RTN"),
    "oem xml covariance": FILES["oem xml"].replace(
        "</data>", f"<covarianceMatrix>{COVARIANCE_TAGS}</covarianceMatrix></data>"
    ),
}
