"""Finished work on disk: one checksummed file for each run of replicates of one cell."""

import hashlib
import json
import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from nsgp_jax.atomic import atomic_path
from nsgp_jax.errors import FitError
from nsgp_jax.studies import schema

Row = dict[str, Any]

logger = logging.getLogger(__name__)


class Chunk(NamedTuple):
    """Replicates `start` to `stop - 1` of one cell."""

    cell: int
    start: int
    stop: int

    @property
    def size(self) -> int:
        """The number of replicates."""
        return self.stop - self.start

    def describe(self, settings: schema.Settings) -> str:
        """Name the chunk in a message, given its cell's settings."""
        return f"replicates {self.start} to {self.stop - 1} of {schema.describe(settings)}"


@dataclass(frozen=True)
class ChunkStore:
    """A folder of chunks. The checksum covers the study's fingerprint and the file's name too."""

    folder: Path
    fingerprint: str

    def path(self, chunk: Chunk) -> Path:
        """Name the chunk's file."""
        return self.folder / f"{chunk.cell:04d}-{chunk.start:07d}-{chunk.stop:07d}.chunk"

    def write(self, chunk: Chunk, rows: list[Row]) -> None:
        """Save a chunk whole or not at all."""
        body = json.dumps(rows).encode()
        with atomic_path(self.path(chunk)) as temporary:
            temporary.write_bytes(self._checksum(chunk, body) + b"\n" + body)

    def read(self, chunk: Chunk) -> list[Row] | None:
        """Return a chunk's rows, or None if its file is missing or damaged."""
        body = self._body(chunk)
        return None if body is None else json.loads(body)

    def listed(self) -> list[Chunk]:
        """List the chunks that have a file, sound or not."""
        names = (re.fullmatch(r"(\d+)-(\d+)-(\d+)\.chunk", p.name) for p in self.folder.iterdir())
        return sorted(Chunk(*map(int, name.groups())) for name in names if name)

    def missing(self, cells: int, replicates: int) -> list[Chunk]:
        """Return the stretches that no sound chunk covers, discarding damaged chunks."""
        gaps, reached = [], [0] * cells
        for chunk in self.listed():
            if chunk.cell >= cells or self._body(chunk) is None:
                logger.warning("%s is damaged; computing it again", self.path(chunk))
                self.path(chunk).unlink(missing_ok=True)
                continue
            gaps.append(Chunk(chunk.cell, reached[chunk.cell], min(chunk.start, replicates)))
            reached[chunk.cell] = max(reached[chunk.cell], chunk.stop)
        gaps += [Chunk(cell, start, replicates) for cell, start in enumerate(reached)]
        return sorted(gap for gap in gaps if gap.size > 0)

    def rows(self, cells: int, replicates: int) -> Iterator[tuple[int, Row]]:
        """Yield each cell's index and rows in order, every replicate once, or else fail."""
        reached = [0] * cells
        for chunk in self.listed():
            stop = min(chunk.stop, replicates)
            if chunk.cell >= cells or not chunk.start <= reached[chunk.cell] < stop:
                continue
            if (rows := self.read(chunk)) is not None:
                start, reached[chunk.cell] = reached[chunk.cell], stop
                yield from ((chunk.cell, row) for row in rows if start <= row["replicate"] < stop)
        if min(reached) < replicates:
            raise FitError(
                f"chunks in {self.folder} were lost or damaged during the run; "
                "run the same command again to compute them"
            )

    def _body(self, chunk: Chunk) -> bytes | None:
        try:
            checksum, _, body = self.path(chunk).read_bytes().partition(b"\n")
        except FileNotFoundError:
            return None
        return body if checksum == self._checksum(chunk, body) else None

    def _checksum(self, chunk: Chunk, body: bytes) -> bytes:
        label = f"{self.fingerprint} {self.path(chunk).name}\n".encode()
        return hashlib.sha256(label + body).hexdigest().encode()
