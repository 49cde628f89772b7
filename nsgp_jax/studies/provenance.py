"""What computed a study's replicates: releases, and checksums of our source and of the task's."""

import ast
import hashlib
import importlib.util
import logging
import platform
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from importlib import metadata
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import Any

PACKAGES = ("nsgp-jax", "jax", "jaxlib", "numpy", "scipy", "optax", "blackjax")
OUR_SOURCE, TASK_SOURCE = "nsgp-jax source", "task source"
_PACKAGE = Path(__file__).resolve().parents[1]
_THEN = " then "

logger = logging.getLogger(__name__)


def versions(task: str, beside: Path) -> dict[str, str]:
    """Name the releases and the source code that decide a study's numbers."""
    found = {"python": platform.python_version()}
    for package in PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    found[OUR_SOURCE] = our_source()
    if ":" in task and (files := _task_files(task.partition(":")[0].partition(".")[0], beside)):
        found[TASK_SOURCE] = _checksum(files)
    return found


def our_source() -> str:
    """Return a checksum of the library, less the parts that only show results."""
    files = _PACKAGE.rglob("*.py")
    return _checksum(f for f in files if f.relative_to(_PACKAGE).parts[0] not in ("cli", "report"))


def spanning(first: dict[str, str], last: dict[str, str]) -> dict[str, str]:
    """Join a run's first and last versions. A worker loads whichever is there when it starts."""
    return {k: v if last.get(k, v) == v else v + _THEN + last[k] for k, v in first.items()}


def differences(runs: Sequence[dict[str, Any]], now: dict[str, str] | None = None) -> list[str]:
    """Name what changed among the runs, or between them and the versions `now`."""
    stamps = [run.get("versions", {}) | {"batching": run.get("batch")} for run in runs]
    names = now or dict.fromkeys(name for stamp in stamps for name in stamp)
    stamps += [now] if now else []
    seen = {name: {str(stamp.get(name)) for stamp in stamps} for name in names}
    return [name for name, values in seen.items() if len(values) > 1 or _THEN in "".join(values)]


def mixture(runs: Sequence[dict[str, Any]]) -> str | None:
    """Say so if the runs did not all compute alike."""
    if changed := differences(runs):
        return (
            f"These replicates mix versions; what changed between or during their runs: "
            f"{', '.join(changed)}. Use a new folder to compute them all afresh."
        )
    return None


def warn_if_stale(folder: Path, runs: Sequence[dict[str, Any]], now: dict[str, str]) -> None:
    """Warn if a folder's replicates come from other code than today's."""
    if changed := differences(runs, now):
        logger.warning(
            "the code has changed since replicates in %s were computed (%s); they are kept as "
            "they are. Use a new folder to compute them afresh",
            *(folder, ", ".join(changed)),
        )


def _checksum(files: Iterable[Path]) -> str:
    digest = hashlib.sha256()
    for file in sorted(files):
        digest.update(hashlib.sha256(_text(file)).digest())
    return digest.hexdigest()[:12]


def _text(file: Path) -> bytes:
    try:
        return file.read_bytes().replace(b"\r\n", b"\n")
    except OSError:  # Such as the dangling link that an editor leaves as a lock.
        return b""


def _task_files(name: str, beside: Path) -> set[Path]:
    """Find a task's module or package, and the neighbours that it imports, without running any."""
    spec = None
    with suppress(ImportError, ValueError):
        spec = importlib.util.find_spec(name)
    spec = spec or PathFinder.find_spec(name, [str(beside)])
    homes = [beside, *(place.parent for place in _places(spec))]
    folders = [str(home) for home in homes if home.name not in ("site-packages", "dist-packages")]
    files: set[Path] = set()
    waiting, seen = _places(spec), {name, _PACKAGE.name}
    while waiting:
        place = waiting.pop()
        for file in place.rglob("*.py") if place.is_dir() else [place]:
            files.add(file)
            for imported in set(_imports(file)) - seen:
                seen.add(imported)
                waiting += _places(PathFinder.find_spec(imported, folders))
    return files


def _places(spec: ModuleSpec | None) -> list[Path]:
    """Return a package's folders, or a module's file."""
    if spec is None:
        return []
    if spec.submodule_search_locations:
        return [Path(place) for place in spec.submodule_search_locations]
    return [Path(spec.origin)] if spec.origin else []


def _imports(file: Path) -> Iterator[str]:
    with suppress(SyntaxError, ValueError):
        for node in ast.walk(ast.parse(_text(file))):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                yield node.module.partition(".")[0]
