"""Give back the headings that a shapefile cut to ten letters, as `station_name` to `station_na`."""

import logging
from collections.abc import Collection, Sequence

from nsgp_jax.core.headings import ROLE_OF, key
from nsgp_jax.errors import listing

log = logging.getLogger("nsgp_jax")

_LETTERS = 10
# Beside those with a role, these say what was measured.
_QUANTITIES = ("characteristic", "constituent", "determinand", "resultunits", "unitofmeasure")


def restored(header: Sequence[str], named: Collection[str], source: str) -> list[str]:
    """Return the headings, each in full if it is the start of one name alone that is looked for.

    Args:
        named: The headings that the user or a fit asks for. They outrank the usual ones.
    """
    if any(len(heading) > _LETTERS for heading in header):
        return list(header)
    present = set(map(key, header))
    asked = set(map(key, named))
    lacking = {key(name): name for name in named if key(name) not in present}
    usual = [word for word in (*ROLE_OF, *_QUANTITIES) if word not in present]
    full_names = {}
    for heading in header:
        if len(heading.encode()) < _LETTERS or key(heading) in asked or _has_twin(heading, header):
            continue
        names = [name for name in lacking.values() if _is_cut_from(heading, name)]
        if not names and key(heading) not in ROLE_OF and len(key(heading)) >= _LETTERS - 2:
            names = [word for word in usual if word.startswith(key(heading))]
        if len(names) == 1:
            full_names[heading] = names[0]
    if full_names:
        pairs = (f"{short!r} is taken for {name!r}" for short, name in full_names.items())
        # A user's own name is less sure: `population` need not be `population_density`.
        level = logging.INFO if set(full_names.values()) <= set(usual) else logging.WARNING
        log.log(
            level, "%s has names of ten letters at most, so %s", source, listing(pairs, len(header))
        )
    return [full_names.get(heading, heading) for heading in header]


def _is_cut_from(heading: str, name: str) -> bool:
    return key(name[: len(heading)]) == key(heading)


def _has_twin(heading: str, header: Sequence[str]) -> bool:
    """Say whether a second name began with the same ten letters, so that either may be meant.

    GDAL ends the second with `_1` after eight letters, and ArcGIS after eight or nine with `1`.
    """
    twins = {f"{heading[:8]}_1", f"{heading[:9]}1"} - {heading}
    return not twins.isdisjoint(header)
