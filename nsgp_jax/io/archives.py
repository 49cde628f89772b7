"""A file's bytes, unpacked if need be, and refused early if there are too many."""

import bz2
import gzip
import lzma
import re
import zipfile
import zlib
from typing import IO, Any

from nsgp_jax.errors import InputError, listing
from nsgp_jax.limits import LIMITS

MOST_UNPACKED_BYTES = 1_000_000_000

_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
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


def read_bytes(file: IO[bytes], name: str) -> bytes:
    """Return the content of a seekable file: plain, gzip, bzip2, xz, or a zip of one file.

    A workbook, which is a zip too, comes back as it is.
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
        _check_bytes(name, sum(member.file_size for member in archive.infolist()))
        if _WORKBOOK_PARTS & set(archive.namelist()):
            file.seek(0)
            return file.read()
        members = [
            member
            for member in archive.infolist()
            if not re.search(r"^__MACOSX/|(^|/)(\.[^/]*)?$", member.filename)
        ]
        if len(members) != 1:
            held = listing(member.filename for member in members) or "no file"
            raise InputError(f"{name} holds {held}; give a zip archive of one table, or unpack it")
        if members[0].flag_bits & 1:
            raise InputError(f"{name} is encrypted; unpack it and give the table itself")
        # zipfile puts no bound on what one read unpacks by any other method.
        if members[0].compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError(f"{name} is packed by a method other than deflate; unpack it first")
        with archive.open(members[0]) as stream:
            return _measured(stream, name, packed=True)


def _measured(stream: IO[bytes], name: str, packed: bool) -> bytes:
    limit = LIMITS["observations"]
    chunks, size, feeds, returns = [], 0, 0, 0
    while chunk := stream.read(_CHUNK):
        size += len(chunk)
        feeds += chunk.count(b"\n")
        returns += 0 if feeds else chunk.count(b"\r")
        if packed:
            _check_bytes(name, size)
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


def _check_bytes(name: str, size: int) -> None:
    if size > MOST_UNPACKED_BYTES:
        raise InputError(
            f"{name} unpacks past the limit of {MOST_UNPACKED_BYTES / 1e9:g} GB for a compressed "
            "file; drop the rows or columns that are not needed, or unpack it first"
        )
