"""Kinds of file that users bring and jaxrel does not read, so that each is refused by its name."""

import re
from pathlib import Path

KINDS = (
    "a TLE, a CCSDS OMM, OPM, OEM, OCM or CDM, an SP3, a Sentinel EOF, or an STK or Starlink"
    " ephemeris"
)
_UNPACK, _EXPORT = "Unpack it first", "Export the orbit as a CCSDS OEM"
_PRECISE = "Give an SP3 file of the same satellites"
_BINARY = [
    (rb"DAF/SPK|NAIF/DAF", "a SPICE kernel", _EXPORT),
    (rb"\x1f\x9d", "packed by Unix compress", "Unpack it first, as with gzip -d"),
    (rb"\x28\xb5\x2f\xfd", "packed by Zstandard", _UNPACK),
    (rb"7z\xbc\xaf", "a 7-Zip archive", _UNPACK),
    (rb"Rar!\x1a", "a RAR archive", _UNPACK),
    (rb"(?s).{257}ustar[\0 ]", "a tar archive", _UNPACK),
    (rb"%PDF-", "a PDF", "Copy the orbit into a text file"),
    (rb"\xd0\xcf\x11\xe0", "a workbook or another Office document", "Save it as CSV or as text"),
    (rb"\x89HDF|CDF[\1\2\5]", "HDF5 or NetCDF", _EXPORT),
]
_TEXT = [
    (r"RINEX VERSION */ *TYPE", "a RINEX file", _PRECISE),
    (r"^\*+ *Week +\d+ +almanac", "a YUMA almanac", _PRECISE),
    (r"\A\s*\d+ +\S+\.AL[M3]\b", "a SEM almanac", _PRECISE),
    (r"\A\s*%=SNX", "a SINEX file", _PRECISE),
    (r"\A\s*H1 +CPF", "an ILRS prediction (CPF)", "Give an SP3 file or an element set"),
    (r"^GIIRV|\A\d{12}GIIRV", "an IIRV message", _EXPORT),
    (r"SP VECTOR/COVARIANCE MESSAGE", "a VCM", "Give its state as a CCSDS OPM"),
    (r"^\$\$SOE|^JPL/HORIZONS|^Ephemeris / (WWW|API)_USER", "a JPL Horizons table", _EXPORT),
    (r"\A\s*(DAFETF|KPL/)", "a SPICE kernel", _EXPORT),
    (r"\A\s*FreeFlyer .*Ephemeris", "a FreeFlyer ephemeris", _EXPORT),
    (r"\A\s*stk\.v\.", "an STK file with no ephemeris", "Export the ephemeris as a .e file"),
    (r"\A\s*<(!DOCTYPE +)?html", "a web page", "Download the file itself, after any login"),
]
_QUOTED = 60


def _refusal(path: Path, kind: str, remedy: str) -> ValueError:
    return ValueError(f"{path}: is {kind}, which jaxrel does not read. {remedy}.")


def refuse_foreign_bytes(data: bytes, path: Path) -> None:
    for mark, kind, remedy in _BINARY:
        if re.match(mark, data):
            raise _refusal(path, kind, remedy)


def refuse_foreign_text(head: str, path: Path) -> None:
    for mark, kind, remedy in _TEXT:
        if re.search(mark, head, re.IGNORECASE | re.MULTILINE):
            raise _refusal(path, kind, remedy)


def unknown_kind_error(head: str, path: Path) -> ValueError:
    """Its start is quoted, since that is often a server's own account of what went wrong."""
    start = " ".join(head.split())[:_QUOTED]
    seen = f"It starts {start!r}" if start else "It is empty"
    return ValueError(f"{path}: is not an orbit file. {seen}. Give {KINDS}.")
