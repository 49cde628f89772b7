"""The files in which GIS programs keep what they have worked out about a raster."""

from pathlib import Path

# Statistics and placement, overviews, a mask of valid cells, and a table of the values.
_ENDINGS = (
    *(".aux.xml", ".aux"),
    *(".ovr", ".ovr.aux.xml"),
    *(".msk", ".msk.aux.xml", ".msk.ovr"),
    *(".vat.dbf", ".vat.cpg"),
)
_ERDAS_SIGNATURE = b"EHFA_HEADER_TAG"


def remove_sidecars(raster: Path) -> None:
    """Remove those of a raster that has been replaced. GDAL would show them in place of its own."""
    for ending in _ENDINGS:
        for spelling in (ending, ending.upper()):
            raster.with_name(raster.name + spelling).unlink(missing_ok=True)
    overviews = raster.with_suffix(".aux")
    if _holds_overviews_of(overviews, raster):
        overviews.unlink()


def _holds_overviews_of(path: Path, raster: Path) -> bool:
    """`map.aux` may be LaTeX's, or that of `map.img`. In Erdas's format it names its raster."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(2**16)
    return start.startswith(_ERDAS_SIGNATURE) and raster.name.encode() in start
