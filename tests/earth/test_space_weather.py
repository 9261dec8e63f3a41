import re
from datetime import date, datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxrel import earth

# Made-up days in CelesTrak's layouts: the date, kind, Ap, observed F10.7 and its centred mean.
DAYS = [
    ((2030, 1, 28), "OBS", 12, 141.5, 150.1),
    ((2030, 1, 29), "INT", 207, 162.0, 150.2),
    ((2030, 1, 30), "PRD", 8, 120.0, 150.3),
    ((2030, 2, 1), "PRM", None, 130.0, 140.3),
    ((2030, 3, 1), "PRM", None, 102.0, 112.3),
]


def text_form():
    lines = ["DATATYPE CssiSpaceWeather", "VERSION 1.2", "# yy mm dd BSRN ND Kp"]
    for section, kinds in ("OBSERVED", "OBS INT"), ("DAILY_PREDICTED", "PRD"), (MONTHLY, "PRM"):
        days = [day for day in DAYS if day[1] in kinds]
        lines += [f"NUM_{section}_POINTS {len(days)}", f"BEGIN {section}"]
        for (year, month, day), kind, ap, flux, mean in days:
            magnetic = " " * 70 if ap is None else f"{' 20' * 8} 160{'   7' * 8}{ap:4} 0.4 2"
            quality = "  " if kind.startswith("PR") else " 0"
            lines.append(
                f"{year} {month:02} {day:02} 2679  3{magnetic}  90  91.1{quality}  92.2  93.3"
                f"{flux:6.1f}{mean:6.1f}  94.4"
            )
        lines += [f"END {section}", ""]
    return "\n".join(lines)


def csv_form():
    kp, ap = (",".join(f"{name}{k}" for k in range(1, 9)) for name in ("KP", "AP"))
    lines = [
        f"DATE,BSRN,ND,{kp},KP_SUM,{ap},AP_AVG,CP,C9,ISN,F10.7_OBS,F10.7_ADJ,F10.7_DATA_TYPE,"
        "F10.7_OBS_CENTER81,F10.7_OBS_LAST81,F10.7_ADJ_CENTER81,F10.7_ADJ_LAST81"
    ]
    for day, kind, ap, flux, mean in DAYS:
        magnetic = "," * 19 if ap is None else f"{'20,' * 8}160,{'7,' * 8}{ap},0.4,2"
        lines.append(f"{date(*day)},2679,3,{magnetic},90,{flux},91.1,{kind},{mean},94.4,92.2,93.3")
    return "\n".join(lines) + "\n"


MONTHLY = "MONTHLY_PREDICTED"
TEXT, CSV = text_form(), csv_form()


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("weather") / "SW-All"

    def read_text(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return earth.read_space_weather(path)

    return read_text


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (TEXT, "utf-8"),
        (TEXT.replace("\n", "\r\n"), "utf-16"),
        (CSV, "utf-8"),
        (CSV, "utf-8-sig"),
        ("Space weather\n" + CSV.replace(",", ";").replace(".5", ",5") + ";;;\n", "cp1252"),
        ("\n".join(CSV.split()[:1] + CSV.split()[:0:-1]), "utf-8"),
    ],
    ids=["text", "windows", "csv", "marked", "spreadsheet", "newest first"],
)
def test_each_form_gives_the_observed_flux_its_centred_mean_and_the_daily_ap(read, text, encoding):
    weather = read(text, encoding)
    assert (weather.first_day, weather.last_day) == (date(2030, 1, 28), date(2030, 3, 1))
    assert_allclose(weather.f107, [141.5, 162, 120, 125, *range(130, 101, -1)])
    assert_allclose(weather.f107_mean, [150.1, 150.2, 150.3, 145.3, *(140.3 - np.arange(29))])
    assert_allclose(weather.ap, [12, 207, 8] + [np.nan] * 30)


def test_a_monthly_prediction_gives_way_to_the_days(read):
    weather = read(CSV.replace("2030-02-01", "2030-01-29"))
    assert_allclose(weather.f107[:3], [141.5, 162, 120])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "does not hold two days"),
        ("<html>Not found</html>", "does not hold two days"),
        (TEXT[: TEXT.index("END DAILY")], "line 12: the file is cut short"),
        (TEXT.replace(" 207 0.4", " 0.4"), "line 7: has 32 numbers"),
        (TEXT.replace(" 162.0", " 16x.0"), "line 7: F10.7 is '16X.0'"),
        (TEXT.replace("2030 01 28", "2030 01 26"), "between 2030-01-26 and 2030-01-29 are missing"),
        (CSV[:-18], "line 6: has 28 cells"),
        (CSV.replace("2030-01-28", "2030-01-29"), "line 3: 2030-01-29 is given twice"),
        (CSV.replace("2030-01-28", "01/02/2030"), "line 2: the date is '01/02/2030'"),
        (CSV.replace("2030-01-28", "2030-02-30"), "line 2: the date is"),
        (CSV.replace("2030-03-01", "2030-06-01"), "line 6: the days between"),
        (CSV.replace(",207,", ",,"), "line 3: Ap is ''"),
        (CSV.replace(",207,", ",999,"), "line 3: Ap is 999, but must be from 0 to 400"),
        (CSV.replace("162.0", "0.0"), "line 3: F10.7 is 0, but"),
        (CSV.replace("F10.7_OBS,", "FLUX,"), "line 1: needs one column named F10.7_OBS"),
    ],
    ids=lambda value: value[:40] if len(value) < 60 else "file",
)
def test_a_fault_is_named_with_its_line(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@given(st.sampled_from([TEXT, CSV]), st.integers(0, 900), st.integers(0, 9), st.text(max_size=3))
def test_a_damaged_file_is_read_or_refused_by_name(read, text, at, lost, gained):
    try:
        assert np.isfinite(read(text[:at] + gained + text[at + lost :]).f107).all()
    except ValueError as error:
        assert re.search(r"weather\d+.SW-All(, line \d+)?: ", str(error))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((datetime(2030, 1, 1), [99, 99], [99, 99], [4, 4]), "`first_day` must be date"),
        ((date(2030, 1, 1), [60, 60], [300, 300], [4, 4]), "under half of its 81-day mean"),
        ((date(2030, 1, 1), [99, 99], [99], [4, 4]), "for the same two days"),
        ((date(2030, 1, 1), [99, np.nan], [99, 99], [4, 4]), "On 2030-01-02, F10.7 is nan"),
    ],
)
def test_indices_of_ones_own_are_checked(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        earth.SpaceWeather(*arguments)
