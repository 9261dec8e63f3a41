"""One made-up orbit in each kind of message."""

import csv
import io
import json
from datetime import UTC, datetime, timedelta

import numpy as np

from jaxrel import formats
from tests.support import elements, scipy_flight, textbook_state

EPOCH = datetime(2026, 3, 1, 12, tzinfo=UTC)
STATE = textbook_state(elements())
AXES = ["X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT"]
SETTING = {"CENTER_NAME": "EARTH", "REF_FRAME": "TEME", "TIME_SYSTEM": "UTC"}
OMM = {
    "OBJECT_NAME": "ALPHA SAT [A]",
    "OBJECT_ID": "2026-001A",
    "EPOCH": "2026-03-01T12:00:00Z",
    "MEAN_MOTION": "15.19148080",
    "ECCENTRICITY": ".0001614",
    "INCLINATION": "97.4455",
    "RA_OF_ASC_NODE": "124.1234",
    "ARG_OF_PERICENTER": "88.5000",
    "MEAN_ANOMALY": "271.6400",
    "NORAD_CAT_ID": "799500001",
    "ELEMENT_SET_NO": "",
    "BSTAR": ".45E-4",
}
FULL_OMM = OMM | SETTING | {"MEAN_ELEMENT_THEORY": "SGP4"}
COVARIANCE = np.diag([1.0, 9, 4, 1e-6, 4e-6, 1e-6])


def kvn(kind, keys):
    lines = [f"CCSDS_{kind}_VERS = 2.0", "COMMENT made up = for tests", "ORIGINATOR ="]
    return "\n".join(lines + [f"{key} = {value}" for key, value in keys.items()]) + "\n"


def tags(keys):
    return "".join(f"<{key}>{value}</{key}>\n" for key, value in keys.items())


def xml(kind, body):
    return f'<?xml version="1.0"?>\n<ndm><{kind}><body>\n{body}</body></{kind}></ndm>\n'


def table(records, delimiter=","):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(
        [records[0], *(r.values() for r in records)]
    )
    return text.getvalue()


def in_km(state):
    return dict(zip(AXES, (f"{x / 1e3:.12f}" for x in state), strict=True))


def opm_keys(state=STATE, **changes):
    keys = {"OBJECT_NAME": "BETA SAT", **SETTING, "EPOCH": "2026-060T12:00:00", **in_km(state)}
    keys |= {"MASS": "200", "DRAG_AREA": "1.5", "DRAG_COEFF": "2.2", "COV_REF_FRAME": "RTN"}
    keys |= {
        f"C{AXES[i]}_{AXES[j]}": COVARIANCE[i, j] / 1e6 for i in range(6) for j in range(i + 1)
    }
    return keys | changes


def later(seconds):
    return EPOCH + timedelta(seconds=float(seconds))


def in_first_frame(state, epoch):
    return formats.change_frame(formats.change_frame(state, epoch, "TEME", "GCRF"), EPOCH, "GCRF")


def records(times, **flight):
    return rows_of(times, scipy_flight(STATE, times, **flight))


def rows_of(times, states):
    stamps = (f"{later(t):%Y-%m-%dT%H:%M:%S}" for t in times)
    return [{"EPOCH": stamp, **in_km(state)} for stamp, state in zip(stamps, states, strict=True)]


FROZEN = {"OBJECT_NAME": "GAMMA SAT", **SETTING, "REF_FRAME_EPOCH": "2026-03-01T12:00:00"}


def oem(*segments, **changes):
    text = kvn("OEM", {})
    for rows in segments:
        text += "META_START\n" + "".join(
            f"{key} = {value}\n" for key, value in (FROZEN | changes).items()
        )
        text += "META_STOP\n" + "".join(" ".join(row.values()) + "\n" for row in rows)
    return text


ROWS = records(np.arange(0, 601, 60))
XML_ROWS = "".join(f"<stateVector>{tags(row)}</stateVector>" for row in ROWS)
FILES = {
    "omm kvn": kvn("OMM", FULL_OMM),
    "omm xml": xml("omm", tags(FULL_OMM)),
    "omm json": json.dumps([OMM | {"MEAN_MOTION": 15.1914808, "ELEMENT_SET_NO": None}], indent=1),
    "omm csv": table([OMM]),
    "omm semicolons": table(
        [{k: v if k == "EPOCH" else v.replace(".", ",") for k, v in OMM.items()}], ";"
    ),
    "opm kvn": kvn("OPM", opm_keys()),
    "opm xml": xml("opm", tags(opm_keys())),
    "oem kvn": oem(ROWS),
    "oem xml": xml(
        "oem", f"<segment><metadata>{tags(FROZEN)}</metadata><data>{XML_ROWS}</data></segment>"
    ),
}
