"""The groups of a NetCDF-4 file as one data set: a group's variables, and their coordinates."""

import logging
import posixpath
import re
from collections.abc import Hashable, Mapping

import xarray as xr

from nsgp_jax.core.axis_names import AXES
from nsgp_jax.core.headings import key, role
from nsgp_jax.errors import InputError, listing

log = logging.getLogger("nsgp_jax")

ROOT = "/"
_HORIZONTAL = re.compile(r"(grid_)?(longitude|latitude)|projection_[xy]_\w*coordinate")
# These attributes name other variables, which may be in other groups.
_REFERENCES = ("coordinates", "grid_mapping", "bounds")


def flattened(groups: Mapping[str, xr.Dataset], name: str, value: str | None) -> xr.Dataset:
    """Return the variables of the group that has the data, with those that locate them.

    As CF says, those are the ones that its attributes name, and then those of the nearest group
    above it. If there are still no coordinates, the one other group that has some gives them.

    Args:
        groups: By path, with their attribute `coordinates` not yet decoded.
        value: The name or the path of the variable to read, if the user gave one.
    """
    home = _group_of_data(groups, name, value)
    variables = {str(title): array for title, array in groups[home].variables.items()}
    sizes = dict(groups[home].sizes)

    def borrow(path: str, title: str) -> None:
        array = groups[path].variables[title]
        if all(sizes.get(dimension) == size for dimension, size in array.sizes.items()):
            variables.setdefault(title, array)

    for array in list(variables.values()):
        for reference in _references(array):
            path, title = posixpath.split(posixpath.normpath(posixpath.join(home, reference)))
            if path in groups and title in groups[path].variables:
                borrow(path, title)
    own = set(map(str, groups[home].variables))
    path = home
    while path != ROOT:
        path = posixpath.dirname(path)
        for title in map(str, groups[path].variables):
            borrow(path, title)
    if not _has_places(variables):
        others = [path for path, group in groups.items() if _has_places(group.variables)]
        if len(others) == 1:
            for title in map(str, groups[others[0]].variables):
                borrow(others[0], title)

    labels = set(variables) - own
    for array in variables.values():
        for attribute in set(_REFERENCES) & set(array.attrs):
            array.attrs[attribute] = re.sub(r"[^\s:]*/", "", str(array.attrs[attribute]))
        labels |= set(array.attrs.pop("coordinates", "").split()) & set(variables)
    dataset = xr.Dataset(variables).set_coords(labels)
    if value is not None and (title := posixpath.basename(value)) != value and title in own:
        dataset[title].attrs.setdefault("long_name", title)
        dataset = dataset.rename_vars({title: value})
    return dataset


def _group_of_data(groups: Mapping[str, xr.Dataset], name: str, value: str | None) -> str:
    if value is not None and "/" in value:
        path, title = posixpath.split(posixpath.join(ROOT, value))
        if path in groups and title in groups[path].variables:
            return path
    spatial = {
        dimension
        for group in groups.values()
        for title, array in group.variables.items()
        if _has_places({title: array})
        for dimension in array.dims
    }
    named = {
        path: [str(title) for title in group.variables if key(title) == key(value or "value")]
        for path, group in groups.items()
    }
    measured = {path: _measured(group, spatial) for path, group in groups.items()}
    placed = {
        path: [*map(str, group.variables)]
        for path, group in groups.items()
        if _has_places(group.variables)
    }
    choices = _filled(named) or _filled(measured) or placed or {ROOT: []}
    paths = [posixpath.join(path, title).lstrip("/") for path in choices for title in choices[path]]
    if len(choices) > 1 and ROOT not in choices:
        raise InputError(
            f"{name} has data in several groups; give --value-column one of: {listing(paths, 12)}"
        )
    if len(choices) > 1:
        log.info("%s: the root group is read; --value-column takes any of %s", name, listing(paths))
    return ROOT if ROOT in choices else next(iter(choices))


def _filled(titles_by_group: dict[str, list[str]]) -> dict[str, list[str]]:
    return {path: titles for path, titles in titles_by_group.items() if titles}


def _measured(group: xr.Dataset, spatial: set[Hashable]) -> list[str]:
    """Return the variables that do more than say where, when or at which site.

    Args:
        spatial: The dimensions of the coordinates, if there are any. Data vary along one of them.
    """
    referred = {title for array in group.variables.values() for title in _references(array)}
    return [
        str(title)
        for title, array in group.data_vars.variables.items()
        if array.ndim
        and (not spatial or spatial & set(array.dims))
        and title not in referred
        and role(title) in ("", "value")
        and not _has_places({title: array})
    ]


def _references(array: xr.Variable) -> list[str]:
    text = " ".join(str(array.attrs.get(attribute, "")) for attribute in _REFERENCES)
    return text.replace(":", " ").split()


def _has_places(variables: Mapping) -> bool:
    return any(
        role(title) in set(AXES) - {"z"}
        or _HORIZONTAL.fullmatch(str(array.attrs.get("standard_name", "")))
        for title, array in variables.items()
    )
