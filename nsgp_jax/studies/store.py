"""A study's folder: whose it is, its lock, and its record, study.json."""

import hashlib
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from nsgp_jax.atomic import atomic_path
from nsgp_jax.errors import InputError, listing
from nsgp_jax.studies.chunks import Chunk, ChunkStore
from nsgp_jax.studies.config import Config, parse_config

FORMAT = "nsgp-study"
FORMAT_VERSION = 1
RECORD = "study.json"
LOCK = ".lock"


class Store:
    """A folder that this process has locked for one config."""

    def __init__(self, folder: Path, config: Config, runs: list[dict[str, Any]]) -> None:
        self.folder, self.config, self.runs = folder, config, runs
        fingerprint = hashlib.sha256(json.dumps(_identity(config)).encode()).hexdigest()
        self.chunks = ChunkStore(folder.absolute() / "chunks", fingerprint)

    def missing(self) -> list[Chunk]:
        """Return the stretches of replicates that are still to run."""
        return self.chunks.missing(len(self.config.cells), self.config.replicates)

    def forget_fruitless_runs(self) -> None:
        """Drop the earlier runs if they left no chunk, as their code then decides no result."""
        if not self.chunks.listed():
            del self.runs[:-1]
            self.write_record()

    def write_record(self, checksum: str | None = None) -> dict[str, Any]:
        """Write study.json. The checksum of replicates.csv marks the study as complete."""
        record = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "complete": checksum is not None,
            "seed": self.config.seed,
            "replicates": self.config.replicates,
            "replicates_sha256": checksum,
            "runs": self.runs,
            "config": self.config.document,
        }
        with atomic_path(self.folder / RECORD) as temporary:
            temporary.write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")
        return record


@contextmanager
def open_store(folder: Path, config: Config) -> Iterator[Store]:
    """Lock a new or empty folder, or one of the same study. Refuse any other, untouched."""
    check_folder(folder, config)
    lock = FileLock(folder / LOCK)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire(blocking=False)
    except Timeout:
        raise InputError(
            f"another run is writing to {folder}; wait for it to end, or choose another folder"
        ) from None
    except (PermissionError, NotADirectoryError, FileExistsError, FileNotFoundError) as error:
        raise InputError(f"cannot write in {folder}: {error.strerror}; choose another") from None
    try:
        # Another run may have claimed the folder between the first look and the lock.
        runs = check_folder(folder, config)
        store = Store(folder, config, runs or [])
        for leftover in filter(_is_temporary, [*folder.glob(".*"), *folder.glob("chunks/.*")]):
            leftover.unlink(missing_ok=True)
        if runs is None:
            store.write_record()
        store.chunks.folder.mkdir(exist_ok=True)
        yield store
    finally:
        lock.release()


def read_record(folder: Path) -> tuple[dict[str, Any], Config]:
    """Read study.json, refusing a damaged one or a format that is newer than this release's."""
    path = folder / RECORD
    if not path.is_file():
        raise InputError(f"{folder} has no {RECORD}; give the folder that a study wrote")
    damaged = InputError(f"{path} is damaged or is not a study's record; use another folder")
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
        ours, newer = record["format"] == FORMAT, record["format_version"] > FORMAT_VERSION
    except (ValueError, KeyError, TypeError):
        raise damaged from None
    if ours and newer:
        raise InputError(
            f"{folder} is in study format {record['format_version']}, and this release reads up "
            f"to format {FORMAT_VERSION}; upgrade nsgp-jax, or use another folder"
        )
    parts = {"config": dict, "runs": list, "complete": bool}
    if not ours or not all(isinstance(record.get(key), kind) for key, kind in parts.items()):
        raise damaged
    try:
        return record, parse_config(record["config"])
    except InputError:
        raise damaged from None


def _identity(config: Config) -> dict[str, str]:
    """Spell out what decides a replicate's result. Titles, tables and counts do not."""
    first = config.cells[0]
    parts = {
        "seed": config.seed,
        "task": config.task,
        "generator": first.generator,
        "design": first.design,
        "grid": [cell.settings for cell in config.cells],
        "methods": list(config.document["methods"].items()),
    }
    return {name: json.dumps(part, sort_keys=True) for name, part in parts.items()}


def _is_temporary(path: Path) -> bool:
    ours = r"\.(study\.json|replicates\.csv|summary\.csv|report\.html|[\d-]+\.chunk)\.\w+\.tmp"
    return re.fullmatch(ours, path.name) is not None


def check_folder(folder: Path, config: Config) -> list[dict[str, Any]] | None:
    """Return the runs of this study that the folder has seen, or None if it is new or empty."""
    if not os.path.exists(folder):
        return None
    if not folder.is_dir():
        raise InputError(f"{folder} is a file; give a folder for the study's results")
    names = sorted(p.name for p in folder.iterdir() if p.name != LOCK and not _is_temporary(p))
    if not names:
        return None
    if RECORD not in names:
        raise InputError(
            f"{folder} is not empty ({listing(names, most=3)}) and is not a study's folder; "
            "choose a new or empty one"
        )
    record, earlier = read_record(folder)
    ours, theirs = _identity(config), _identity(earlier)
    if differing := [name for name in ours if ours[name] != theirs[name]]:
        raise InputError(
            f"{folder} holds {earlier.title!r} with seed {earlier.seed}, which differs from this "
            f"study in its {listing(differing)}; choose another folder, or delete that one"
        )
    return record["runs"]
