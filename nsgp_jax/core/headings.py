"""The usual headings of columns and dimensions, and what each means."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any

# Within a role, an earlier heading wins over a later one.
_HEADINGS = {
    "site": "site siteid sitecode siteno sitenumber station stationid stationcode stationno "
    "stationnumber stn stnid sitename stationname monitor gauge location locationid id name code",
    "time": "time datetime timestamp date datelocal datum sampledate yearmonth year yr month day "
    "week period replicate t",
    "value": "value values val observation obs observed measurement response",
    "lon": "lon longitude long lng londd longdd londeg decimallongitude declongva",
    "lat": "lat latitude latdd latdeg decimallatitude declatva",
    "x": "x easting eastings east xcoord xcoordinate utmx xkm xm xlocation",
    "y": "y northing northings north ycoord ycoordinate utmy ykm ym ylocation",
    "z": "z zcoord zcoordinate zlocation",
}
HEADINGS = {role: words.split() for role, words in _HEADINGS.items()}
ROLE_OF = {word: role for role, words in HEADINGS.items() for word in words}
# These are a time only for scattered observations, and only if no other column is.
ELAPSED = ("seconds", "hours", "hour", "days")
_UNITS = re.compile(r"\s*[(\[].*[)\]]$")
_LAST_BRACKET = re.compile(r"\s*(?:\(((?:[^()]|\([^()]*\))*)\)|\[([^\[\]]*)\])$")


def key(heading: object) -> str:
    """Return a heading without its case, punctuation and units."""
    text = unicodedata.normalize("NFKC", str(heading).strip()).casefold()
    return re.sub(r"[\W_]", "", _UNITS.sub("", text))


def role(heading: object) -> str:
    """Return what a heading means, or nothing."""
    return ROLE_OF.get(key(heading), "")


def measured(heading: object, attrs: Mapping[Any, Any]) -> tuple[str, str]:
    """Return the name and the units of a quantity, from its CF attributes or else its heading."""
    name, units = heading.strip() if isinstance(heading, str) else "", ""
    if bracket := _LAST_BRACKET.search(name):
        name, units = name[: bracket.start()], bracket[1] or bracket[2] or ""
    if role(name) == "value" or not any(map(str.isalpha, name)):
        name = str(attrs.get("standard_name", "")).replace("_", " ")
    name, units = str(attrs.get("long_name") or name), str(attrs.get("units") or units).strip()
    return name.strip(), "" if units in ("1", "-") else units
