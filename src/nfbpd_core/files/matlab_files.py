"""The arrays in MATLAB, Octave and HDF5 files, also inside structs and cells.

A field is named struct/field. Elements of a cell or a struct array that have one shape are stacked
along a new first axis; others are numbered from 1, as MATLAB does.
"""

import dataclasses
import re
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ..util import limits
from .stored import Catalog, StoredArray, is_numeric, reversed_axes, stacked

_DEEPEST = 16  # links and references can make a loop
MATLAB_5_BYTES = 2**31  # that one array may have


def as_columns(records: np.ndarray) -> dict[str, np.ndarray]:
    """For `scipy.io.savemat`: a struct that `struct2table` takes."""
    return {name: records[name][:, None] for name in records.dtype.names or ()}


def _fields(members: Iterable[tuple[str, Catalog]]) -> Catalog:
    return {
        f"{name}/{key}".rstrip("/"): each for name, held in members for key, each in held.items()
    }


def _elements(elements: list[Catalog]) -> Catalog:
    if len(elements) == 1:
        return elements[0]
    alike = {
        key: stacked(first.label, [each[key] for each in elements])
        for key, first in (elements[0] if elements else {}).items()
        if all(key in each and each[key].shape == first.shape for each in elements)
    }
    return alike | _fields(
        (str(number), {key: array for key, array in each.items() if key not in alike})
        for number, each in enumerate(elements, 1)
    )


def _labelled(path: Path, catalog: Catalog) -> Catalog:
    return {key: dataclasses.replace(each, label=f"{path}:{key}") for key, each in catalog.items()}


def read_matlab(path: Path) -> Catalog:
    """Versions 4 to 7, which are loaded whole."""
    import scipy.io
    import scipy.sparse

    def walk(value: Any) -> Catalog:
        if scipy.sparse.issparse(value) and np.prod(value.shape) <= limits.MAX_ARRAY_VALUES:
            value = value.toarray()
        if type(value) is not np.ndarray or not value.size:  # strings, tables, handles, objects
            return {}
        if value.dtype.hasobject and value.dtype.names:
            names = value.dtype.names
            records = value.ravel("F")
            return _elements([_fields((key, walk(each[key])) for key in names) for each in records])
        if value.dtype.hasobject:
            return _elements([walk(each) for each in value.ravel("F")])
        return {"": StoredArray.of(str(path), value)} if is_numeric(value.dtype) else {}

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # scipy gives every object the same name, and warns of it
        variables = scipy.io.loadmat(str(path), appendmat=False)
    named = ((key, walk(value)) for key, value in variables.items() if not key.startswith("__"))
    return _labelled(path, _fields(named))


def read_hdf5(path: Path, matlab: bool = False) -> Catalog:
    """MATLAB and Octave write their column-major arrays with the axes reversed."""
    import h5py

    file = h5py.File(path, "r")

    def walk(node: Any, depth: int, columns: bool) -> Catalog:
        if node is None or depth > _DEEPEST:
            return {}
        if isinstance(node, h5py.Group):
            if "OCTAVE_NEW_FORMAT" in node.attrs:
                return walk(node.get("value"), depth + 1, True)
            links = {key: node.get(key, getlink=True) for key in node if key[0] != "#"}
            names = [key for key, link in links.items() if isinstance(link, h5py.HardLink)]
            cells = [key for key in names if columns and re.fullmatch(r"_\d+", key)]
            if cells:  # Octave's
                cells.sort(key=lambda key: int(key[1:]))
                return _elements([walk(node[key], depth + 1, True) for key in cells])
            return _fields((key, walk(node[key], depth + 1, columns)) for key in names)
        if not isinstance(node, h5py.Dataset) or not node.shape:
            return {}
        if matlab and h5py.check_dtype(ref=node.dtype):
            return _elements([walk(file[each], depth + 1, True) for each in node[()].ravel()])
        other = {"MATLAB_empty", "MATLAB_object_decode", "OCTAVE_EMPTY_MATRIX"} & set(node.attrs)
        if other or not is_numeric(node.dtype) or node.attrs.get("MATLAB_class") == b"char":
            return {}
        stored = StoredArray.of(str(path), node)
        return {"": reversed_axes(stored) if columns else stored}

    return _labelled(path, walk(file, 0, matlab))
