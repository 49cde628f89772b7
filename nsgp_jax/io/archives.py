"""A file's bytes, unpacked if need be, and refused early if there are too many."""

import bz2
import gzip
import io
import lzma
import re
import shutil
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import IO, Any

from nsgp_jax.errors import InputError, listing
from nsgp_jax.limits import LIMITS

MOST_UNPACKED_BYTES = 1_000_000_000

_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_UNPACK = "drop the rows or columns that are not needed, or unpack it first"
_CHUNK = 2**20
# A longer file is measured to its end before any of it is held.
_HELD_UNMEASURED = 2**27
_STREAMS: dict[str, tuple[bytes, Any]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", bz2.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
}
_DAMAGE = (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_WORKBOOK_PARTS = {"[Content_Types].xml", "xl/workbook.xml", "mimetype"}
_SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")


def read_bytes(file: IO[bytes], name: str) -> bytes:
    """Return the content of a seekable file: plain, gzip, bzip2, xz, or a zip of one file.

    A workbook or a zipped shapefile comes back as it is.
    """
    file.seek(0)
    start = file.read(10)
    file.seek(0)
    kind = next((kind for kind, (mark, _) in _STREAMS.items() if re.match(mark, start)), None)
    if kind is None and not start.startswith(_ZIP):
        return _measured(file, name, packed=False)
    try:
        if kind is None:
            raw = _from_zip(file, name)
        else:
            with _STREAMS[kind][1](file) as stream:
                raw = _measured(stream, name, packed=True)
    except InputError:
        raise
    except (*_DAMAGE, NotImplementedError) as error:
        form = f"a {kind} file" if kind else "an xlsx workbook or a zip archive"
        raise InputError(
            f"cannot read {name} as {form}: it is damaged or cut short ({error}); fetch or save "
            "it again"
        ) from None
    if raw[257:263] in (b"ustar\0", b"ustar "):
        raise InputError(f"{name} is a tar archive; unpack it and give the table itself")
    return raw


def _from_zip(file: IO[bytes], name: str) -> bytes:
    with zipfile.ZipFile(file) as archive:
        check_unpacked(name, sum(member.file_size for member in archive.infolist()))
        if _WORKBOOK_PARTS & set(archive.namelist()) or _shapefile_parts(archive):
            file.seek(0)
            return file.read()
        members = _members(archive)
        if len(members) != 1:
            held = listing(member.filename for member in members) or "no file"
            raise InputError(f"{name} holds {held}; give a zip archive of one table, or unpack it")
        with _open(archive, members[0], name) as stream:
            return _measured(stream, name, packed=True)


def unpack_shapefiles(raw: bytes, name: str, folder: Path) -> bool:
    """Put the shapefiles of a zip archive that has been measured in a folder, if it has any."""
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            parts = _shapefile_parts(archive)
            check_unpacked(name, sum(member.file_size for member in parts))
            for member in parts:
                path = folder / PurePosixPath(member.filename).name
                if path.exists():
                    raise InputError(f"{name} holds {path.name} twice; unpack it and give one")
                with _open(archive, member, name) as stream, path.open("wb") as file:
                    shutil.copyfileobj(stream, file)
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"cannot unpack {name} ({error}); fetch or save it again") from None
    return bool(parts)


def _members(archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    hidden = re.compile(r"^__MACOSX/|(^|/)(\.[^/]*)?$")
    return [member for member in archive.infolist() if not hidden.search(member.filename)]


def _shapefile_parts(archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    parts = [m for m in _members(archive) if m.filename.lower().endswith(_SHAPEFILE_PARTS)]
    return parts if any(member.filename.lower().endswith(".shp") for member in parts) else []


def _open(archive: zipfile.ZipFile, member: zipfile.ZipInfo, name: str) -> IO[bytes]:
    if member.flag_bits & 1:
        raise InputError(f"{name} is encrypted; unpack it and give the table itself")
    # zipfile puts no bound on what one read unpacks by any other method.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError(f"{name} is packed by a method other than deflate; unpack it first")
    return archive.open(member)


def _measured(stream: IO[bytes], name: str, packed: bool) -> bytes:
    limit = LIMITS["observations"]
    chunks, size, feeds, returns = [], 0, 0, 0
    while chunk := stream.read(_CHUNK):
        size += len(chunk)
        feeds += chunk.count(b"\n")
        returns += 0 if feeds else chunk.count(b"\r")
        if packed:
            check_unpacked(name, size)
        if max(feeds, returns) > limit.most + 1:
            raise InputError(
                f"{name} has too many rows: it is past the limit of {limit.most:,} observations. "
                f"Instead, {limit.remedy}."
            )
        chunks.append(chunk)
        if size > _HELD_UNMEASURED:
            chunks.clear()
    if size <= _HELD_UNMEASURED:
        return b"".join(chunks)
    stream.seek(0)
    return stream.read(size)


def check_unpacked(name: str, size: int, remedy: str = _UNPACK) -> None:
    """Refuse a file whose content would take too many bytes."""
    if size > MOST_UNPACKED_BYTES:
        raise InputError(
            f"{name} unpacks past the limit of {MOST_UNPACKED_BYTES / 1e9:g} GB for a compressed "
            f"file; {remedy}"
        )
