"""Saved fits: ArviZ's groups, and one more with all that is needed to rebuild the fit."""

from __future__ import annotations

import json
from pathlib import Path
from typing import BinaryIO

import numpy as np
import xarray as xr

from bayesfd._posterior.export import groups
from bayesfd._posterior.migrations import MIGRATIONS
from bayesfd._posterior.posterior import Posterior
from bayesfd._support import storage
from bayesfd._support.arrays import Array
from bayesfd._support.errors import DataError
from bayesfd._support.files import PathLike, existing, replacing

FORMAT_VERSION = 3
_NOT_THE_FILES_FAULT = ImportError, MemoryError
_GROUP = "bayesfd"
_VERSION = "bayesfd_format_version"


def write(posterior: Posterior, path: PathLike) -> None:
    arrays: list[Array] = []
    tree = json.dumps(storage.encode(posterior, arrays), allow_nan=False)
    flat = {f"array_{j}": np.ravel(array) for j, array in enumerate(arrays)}
    flat["tree"] = np.frombuffer(tree.encode("ascii"), dtype=np.uint8)
    variables = {name: (f"{name}_dim", values) for name, values in flat.items() if values.size}
    attrs = {_VERSION: FORMAT_VERSION, "bayesfd_version": posterior.versions["bayesfd"]}
    nodes = {
        "/": xr.Dataset(attrs=attrs),
        **groups(posterior),
        _GROUP: xr.Dataset(variables, attrs=attrs),
    }
    # Checksums, so that damage inside the file is an error and not a wrong number.
    checked = {f"/{_GROUP}": {name: {"fletcher32": True} for name in variables}}
    with replacing(path) as scratch:
        xr.DataTree.from_dict(nodes).to_netcdf(scratch, engine="h5netcdf", encoding=checked)


def read(path: PathLike) -> Posterior:
    """From a handle of our own: xarray shares those that it opens by path, and one may still be
    on a file that has since been replaced."""
    file = existing(path)
    with file.open("rb") as handle:
        return _read(handle, file)


def _read(handle: BinaryIO, file: Path) -> Posterior:
    import h5netcdf  # so that a broken installation is not blamed on the file
    import h5py  # noqa: F401

    try:
        with h5netcdf.File(handle, "r") as root:
            version = root.attrs.get(_VERSION)
    except _NOT_THE_FILES_FAULT:
        raise
    except Exception as error:
        handle.seek(0)
        is_hdf = handle.read(4) == b"\x89HDF"
        what = "is truncated or damaged" if is_hdf else "is not a fit saved by bayesfd"
        raise DataError(f"{file} {what}: it cannot be opened as NetCDF.") from error
    if not isinstance(version, int | np.integer):
        raise DataError(f"{file} is a NetCDF file, but not a fit saved by bayesfd.")
    if version > FORMAT_VERSION:
        raise DataError(
            f"{file} was saved by a newer bayesfd, in format version {version}; this one reads up "
            f"to {FORMAT_VERSION}. Upgrade bayesfd."
        )
    try:
        with h5netcdf.File(handle, "r") as root:
            flat = {name: variable[...] for name, variable in root[_GROUP].variables.items()}
        text = flat.pop("tree").tobytes()
        tree = json.loads(text)
        arrays = [flat.get(f"array_{j}", np.zeros(0)) for j in range(text.count(b'"array"'))]
        for step in range(int(version), FORMAT_VERSION):
            tree = MIGRATIONS[step](tree, arrays)
        posterior = storage.decode(tree, arrays)
        if not isinstance(posterior, Posterior):
            raise TypeError(type(posterior))
    except _NOT_THE_FILES_FAULT:
        raise
    except Exception as error:
        raise DataError(
            f"{file} is damaged: the fit in it cannot be read. Save it again."
        ) from error
    return posterior
