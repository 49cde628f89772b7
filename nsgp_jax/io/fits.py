"""Saved fits: versioned NetCDF, with a group for the data and one for each fitted model."""

import dataclasses
import hashlib
import json
import os
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from nsgp_jax.atomic import atomic_path
from nsgp_jax.core.data import Data, History, Sites
from nsgp_jax.core.frame import Frame
from nsgp_jax.errors import InputError
from nsgp_jax.inference.common.result import Fit
from nsgp_jax.io import own_parts, specs
from nsgp_jax.io.ncfile import failure_as_os_error, open_netcdf
from nsgp_jax.model.checks import check_is_model
from nsgp_jax.model.model import Model
from nsgp_jax.progress import stage

if TYPE_CHECKING:  # a command that only opens a fit need not wait for the fitting code
    from nsgp_jax.fitting.auto import Auto

FORMAT = "nsgp_jax fit"
FORMAT_VERSION = 5  # the earlier formats lack only what is optional; see docs/saved-fits.md
_TABLES = ("draws", "standard_errors", "bootstrap", "sample_stats")

Arrays = dict[str, Any]


@stage("saving")
def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write a fit, with its data, to one NetCDF file. An earlier file survives any failure.

    Args:
        fit: A fitted model.
        path: The file, which is replaced if it exists.

    Raises:
        InputError: `fit` is not a fit.
        OSError: The file could not be written.

    Example:
        >>> x = np.linspace(0, 6, 12)
        >>> fitted = ns.fit(ns.gp(), ns.Data(x, np.sin(x)))
        >>> ns.save(fitted, "sine.nc")
    """
    if not isinstance(fit, Fit):
        raise InputError(f"save takes a fit and then a path, and was given a {type(fit).__name__}")
    arrays: Arrays = {}
    record = json.dumps({"data": _pack_data(fit.data, arrays), "fit": _pack(fit, "fit", arrays)})
    attributes = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "written_by": version("nsgp-jax"),
    }
    attributes |= {"record": record, "sha256": _digest(record, arrays)}
    with (
        atomic_path(path) as temporary,
        failure_as_os_error(temporary),
        open_netcdf(temporary, "w") as file,
    ):
        file.setncatts(attributes)
        for name, array in arrays.items():
            folder, _, leaf = name.rpartition("/")
            group = file.createGroup(folder)
            dimensions = [
                group.createDimension(f"{leaf}_{axis}", size)
                for axis, size in enumerate(array.shape)
            ]
            group.createVariable(leaf, float, dimensions, fill_value=False)[...] = array


@stage("opening the fit")
def load(path: str | os.PathLike[str], *, model: "Model | Auto | None" = None) -> Fit:
    """Open a saved fit.

    Args:
        path: A file that `save` or `nsgp fit` wrote.
        model: The model or the `Auto` that was fitted, only if it has parts of your own. Their
            settings, and what they compute, must be as they were.

    Returns:
        The `Fit`, with its data.

    Raises:
        InputError: The file is missing, damaged or of a later format, or `model` is needed or is
            not the one that was fitted.

    Example:
        >>> x = np.linspace(0, 6, 12)
        >>> fitted = ns.fit(ns.gp(), ns.Data(x, np.sin(x)))
        >>> ns.save(fitted, "sine.nc")
        >>> ns.load("sine.nc").params["sigma2"] == fitted.params["sigma2"]
        True
    """
    if model is not None and not dataclasses.is_dataclass(model):
        check_is_model(model)
    if not Path(path).is_file():
        raise InputError(f"there is no fit file {path}; check the name")
    try:
        with open_netcdf(path, "r") as file:
            _check_format(path, {name: file.getncattr(name) for name in file.ncattrs()})
            record, digest, arrays = file.record, file.sha256, _read(file, "")
        if digest != _digest(record, arrays):
            raise ValueError("its checksum does not match")
        contents = json.loads(record)
        return _unpack(
            contents["fit"], "fit", arrays, _unpack_data(contents["data"], arrays), model
        )
    except InputError:
        raise
    except Exception as error:  # HDF5 reports damage by almost any kind of exception
        with open(path, "rb") as raw:
            if raw.read(4) != b"\x89HDF":
                raise InputError(
                    f"{path} is not a saved fit; give a file that nsgp fit wrote"
                ) from None
        raise InputError(
            f"{path} is truncated or damaged ({error}); copy it again, or refit"
        ) from None


def _check_format(path: object, attributes: Any) -> None:
    if attributes.get("format") != FORMAT:
        raise InputError(f"{path} is NetCDF but not a saved fit; give a file that nsgp fit wrote")
    if attributes["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} is in fit format {attributes['format_version']}, and this version reads up to "
            f"{FORMAT_VERSION}; upgrade nsgp_jax"
        )


def _read(group: Any, prefix: str) -> Arrays:
    arrays = {
        prefix + name: np.asarray(variable[...]) for name, variable in group.variables.items()
    }
    for name, inner in group.groups.items():
        arrays |= _read(inner, f"{prefix}{name}/")
    return arrays


def _digest(record: str, arrays: Arrays) -> str:
    digest = hashlib.sha256(record.encode())
    for name in sorted(arrays):
        digest.update(name.encode() + arrays[name].astype("<f8").tobytes())
    return digest.hexdigest()


def _put(arrays: Arrays, group: str, values: dict[str, Any]) -> dict[str, list[int]]:
    """File the arrays under a group, and return their shapes, since NetCDF keeps no empty one."""
    present = {
        name: np.asarray(value, float) for name, value in values.items() if value is not None
    }
    arrays |= {f"{group}/{name}": array for name, array in present.items() if array.size}
    return {name: list(array.shape) for name, array in present.items()}


def _get(arrays: Arrays, group: str, shapes: dict[str, list[int]]) -> Arrays:
    return {
        name: arrays.get(f"{group}/{name}", np.zeros(0)).reshape(shape)
        for name, shape in shapes.items()
    }


def _pack_data(data: Data, arrays: Arrays) -> dict[str, Any]:
    sites = data.sites
    tables = {
        "coords": sites.coords,
        "lonlat": sites.lonlat,
        "values": data.values,
        "covariance": data.covariance,
    }
    tables["covariates"] = np.reshape(list(sites.covariates.values()), (-1, len(sites)))
    tables["site_times"] = sites.times
    tables |= {f"history{i}": history.values for i, history in enumerate(sites.histories.values())}
    return {
        "name": data.name,
        "units": data.units,
        "categories": sites.categories,
        "histories": {name: _pack_times(own.times) for name, own in sites.histories.items()},
        "sites_dated": sites.times is not None and sites.times.dtype.kind == "M",
        "arrays": _put(arrays, "data", tables),
        "sites": None if sites.known.names is None else sites.names,
        "covariates": list(sites.covariates),
        "crs": sites.crs,
        "source_crs": sites.source_crs,
        "axes": sites.axes,
        "sample_size": data.sample_size,
        **_pack_times(data.times),
    }


def _pack_times(times: np.ndarray | None) -> dict[str, Any]:
    dated = times is not None and times.dtype.kind == "M"
    labels = None if times is None else (times.astype(str) if dated else times).tolist()
    return {"times": labels, "dated": dated}


def _unpack_times(record: dict[str, Any]) -> np.ndarray:
    return np.array(record["times"], "datetime64[s]" if record["dated"] else None)


def _unpack_data(record: dict[str, Any], arrays: Arrays) -> Data:
    tables = _get(arrays, "data", record["arrays"])
    covariates = dict(zip(record["covariates"], tables["covariates"], strict=True))
    own = tables.get("site_times")
    if record.get("sites_dated"):
        own = tables["site_times"].astype(np.int64).astype("datetime64[s]")
    sites = Sites(
        tables["coords"],
        names=record["sites"],
        covariates=covariates,
        lonlat=tables.get("lonlat"),
        times=own,
    )
    # Set afterwards, since the coordinates must stay as they were fitted, whatever their size.
    sites.crs = record["crs"]
    sites.source_crs = record.get("source_crs")
    sites.axes = tuple(record.get("axes", ()))
    sites.categories = {name: tuple(kinds) for name, kinds in record.get("categories", {}).items()}
    for i, (name, times) in enumerate(record.get("histories", {}).items()):
        sites.histories[name] = History(_unpack_times(times), tables[f"history{i}"])
    about = {"name": record.get("name", ""), "units": record.get("units", "")}
    if "covariance" in tables:
        return Data.from_covariance(sites, tables["covariance"], record["sample_size"], **about)
    if record["times"] is None:
        return Data(sites, tables["values"][0], **about)
    return Data(sites, tables["values"], times=_unpack_times(record), **about)


def _pack(fit: Fit, group: str, arrays: Arrays) -> dict[str, Any]:
    record: dict[str, Any] = {
        "status": fit.status,
        "diagnostics": fit.diagnostics,
        "notes": fit.notes,
    }
    if fit.stack:
        members = enumerate(fit.stack)
        return record | {
            "stack": [[w, _pack(m, f"{group}/member{i}", arrays)] for i, (w, m) in members]
        }
    frame = fit.frame._asdict()
    del frame["plan"], frame["stencil"]
    if any(own_parts.own_parts(fit.model)):
        record["settings"] = own_parts.settings_of(fit)
        record["probes"] = _put(arrays, f"{group}/probes", own_parts.probes_of(fit))
    carried = fit.level_fit and fit.level_fit.data.values[0]
    vectors = {"weights": fit.weights, "levels": fit.levels, "carried_levels": carried}
    return record | {
        "model": specs.encode(fit.model),
        "method": fit.method,
        "constants": _put(arrays, f"{group}/constants", frame.pop("constants")),
        "frame": _put(arrays, f"{group}/frame", frame),
        "arrays": _put(arrays, group, vectors),
        **{table: _put(arrays, f"{group}/{table}", getattr(fit, table)) for table in _TABLES},
        "level_fit": fit.level_fit and _pack(fit.level_fit, f"{group}/level_fit", arrays),
    }


def _unpack(
    record: dict[str, Any], group: str, arrays: Arrays, data: Data, given: "Model | Auto | None"
) -> Fit:
    said = {
        "status": record["status"],
        "diagnostics": record["diagnostics"],
        "notes": tuple(record["notes"]),
    }
    if "stack" in record:
        members = enumerate(record["stack"])
        auto = None if isinstance(given, Model) else given  # no one model is every member
        stack = tuple(
            (w, _unpack(m, f"{group}/member{i}", arrays, data, auto)) for i, (w, m) in members
        )
        return dataclasses.replace(stack[0][1], stack=stack, **said)
    model = _fitted_model(record["model"], given, data)
    own = _get(arrays, group, record["arrays"])
    constants: Any = _get(arrays, f"{group}/constants", record["constants"])
    level_fit = None
    if record["level_fit"]:
        carried = Data(data.sites, own["carried_levels" if "carried_levels" in own else "levels"])
        level_fit = _unpack(record["level_fit"], f"{group}/level_fit", arrays, carried, None)
    tables: Arrays = {t: _get(arrays, f"{group}/{t}", record.get(t, {})) for t in _TABLES}
    fit = Fit(
        model=model,
        data=data,
        method=record["method"],
        weights=own["weights"],
        frame=Frame(
            **_get(arrays, f"{group}/frame", record["frame"]),
            constants=constants,
            plan=None if model.solver.local else model.solver.plan(data.coords, data.values),
        ),
        levels=own.get("levels"),
        level_fit=level_fit,
        **tables,
        **said,
    )
    if "probes" in record:
        probes = _get(arrays, f"{group}/probes", record["probes"])
        own_parts.check_own_parts(fit, record["settings"], probes)
    return fit


def _fitted_model(spec: dict[str, Any], given: "Model | Auto | None", data: Data) -> Model:
    """Return the saved model, or the one given if it has the same description."""
    if not isinstance(given, Model):
        parts = {type(part).__name__: part for _, part in own_parts.own_parts(given)}
        return specs.decode(spec, parts)
    model = given.bound(data)
    if "solver" not in model.arguments():  # it was settled by the fit
        model = model.with_solver(specs.decode(spec["arguments"].get("solver", "auto")))
    if data.covariance is not None:  # and so was the mean
        model = model.replacing(mean="site")
    if json.dumps(specs.encode(model), sort_keys=True) != json.dumps(spec, sort_keys=True):
        raise InputError("the model given is not the one that was fitted; give that one, or none")
    return model


def to_arviz(fit: Fit) -> Any:
    """Return the draws of a sampled fit as an ArviZ DataTree; this needs the `arviz` extra.

    Args:
        fit: A fit by bayes or metropolis, or a variational one, whose draws count as one chain.
            Of a stack, the heaviest such member is used.

    Returns:
        A tree whose `posterior` group has each sampled parameter, by chain and draw. After a
        sampler, `sample_stats` has `diverging`, and `lp`, the log density that it sampled.

    Raises:
        InputError: The fit has no chains, or arviz-base is not installed.

    Example:
        >>> x = np.linspace(0, 6, 12)
        >>> model = ns.gp(mean="zero", fixed={"phi_z": 0.3, "nugget": 0.01})
        >>> fitted = ns.fit(model, ns.Data(x, np.sin(x)), method="bayes")
        >>> ns.to_arviz(fitted).posterior.sizes["chain"]
        4
    """
    sampled = [m for _, m in fit.members if "chains" in m.diagnostics or m.method == "variational"]
    if not sampled:
        raise InputError("this fit has no chains; fit it by the bayes or metropolis method")
    try:
        from arviz_base import from_dict
    except ImportError as error:
        raise InputError(f"exporting needs arviz-base ({error}); pip install arviz-base") from error
    member = sampled[0]
    chains = member.diagnostics.get("chains", 1)

    def by_chain(table: Arrays) -> Arrays:
        return {k: a.reshape(chains, -1, *a.shape[1:]) for k, a in table.items() if len(a) > 1}

    groups = {"posterior": by_chain(member.draws)}
    if stats := by_chain(member.sample_stats):
        groups["sample_stats"] = stats | {"diverging": stats["diverging"] > 0}
    return from_dict(groups)
