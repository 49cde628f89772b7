"""The usual headings of columns and dimensions, and what each means."""

import re
import unicodedata

# Within a role, an earlier heading wins over a later one.
_HEADINGS = {
    "site": "site siteid sitecode siteno sitenumber station stationid stationcode stationno "
    "stationnumber stn stnid sitename stationname monitor gauge location locationid id name code",
    "time": "time datetime timestamp date datelocal datum sampledate yearmonth year yr month day "
    "week period replicate t",
    "value": "value values val observation obs observed measurement response",
    "lon": "lon longitude long lng londd longdd londeg decimallongitude",
    "lat": "lat latitude latdd latdeg decimallatitude",
    "x": "x easting eastings east xcoord xcoordinate utmx xkm xm",
    "y": "y northing northings north ycoord ycoordinate utmy ykm ym",
    "z": "z zcoord zcoordinate",
}
HEADINGS = {role: words.split() for role, words in _HEADINGS.items()}
ROLE_OF = {word: role for role, words in HEADINGS.items() for word in words}
_UNITS = re.compile(r"\s*[(\[].*[)\]]$")


def key(heading: object) -> str:
    """Return a heading without its case, punctuation and units."""
    text = unicodedata.normalize("NFKC", str(heading).strip()).casefold()
    return re.sub(r"[\W_]", "", _UNITS.sub("", text))


def role(heading: object) -> str:
    """Return what a heading means, or nothing."""
    return ROLE_OF.get(key(heading), "")
