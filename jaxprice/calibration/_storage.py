"""Fits as files: a ZIP archive of one JSON tree and one block of array data.

In the tree, strings, whole numbers, finite floats, booleans and null stand for themselves. Anything
else is a list that starts with a tag:

    ["float", "nan"]    ["tuple", ...items]    ["list", ...items]    ["dict", ...[key, value]]
    ["array", dtype, shape, byte offset]       ["scalar", dtype, [], byte offset]
    ["record", type, {field: value}]           ["same", number of a record, in order of completion]

Only the types in `_TYPES` are ever built, so a file cannot run code. Their names and fields are
part of the format: a new field needs a default, and any other change a new version.
"""

import dataclasses
import json
import math
import os
import zipfile
from typing import Any

import numpy as np

from .._errors import InputError
from .._files import atomic_writer
from ..sales._sales import Sales, Series
from ._fit import Fit
from ._product import Estimate, ProductFit
from .category._groups import Group
from .category._panel import Appeals
from .history._availability import Availability
from .history._controls import Controls, Extras
from .history._events import Events, Spell
from .history._history import History
from .history._laws import Counts, LogNormal, Seen
from .series._backtest import Backtest
from .series._candidates import DriftPrior
from .series._design import Design
from .series._evidence import Evidence
from .series._model import Model
from .series._posterior import Posterior
from .series._replay import Replay

_VERSION = 1
_TREE, _ARRAYS = "jaxprice-fit.json", "arrays.bin"
# A ZIP archive names its first member at this byte.
_FIRST_NAME = 30
_TYPES: dict[str, Any] = {
    kind.__name__: kind
    for group in (
        (Fit, ProductFit, Estimate, Sales, Series),
        (History, Availability, Controls, Extras, Events, Spell, Counts, LogNormal, Seen),
        (Backtest, Design, DriftPrior, Evidence, Model, Posterior, Replay),
        (Group, Appeals),
    )
    for kind in group
}


def save_fit(path: str | os.PathLike[str], fit: Fit) -> None:
    """Write a fit, with the sales that it was made from, so that later questions need no refit.

    The file has a version and holds no code. It takes about 0.06 MB for each series.

    Raises:
        InputError: If the file cannot be written. An older file of that name is then left whole.
    """
    if not isinstance(fit, Fit):
        raise InputError(
            f"save_fit(path, fit) needs the result of calibrate, not a {type(fit).__name__}."
        )
    writer = _Writer()
    tree = json.dumps({"format_version": _VERSION, "fit": writer.encode(fit)}, allow_nan=False)
    with atomic_writer(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        # Members without a date make the same fit give the same bytes.
        archive.writestr(zipfile.ZipInfo(_TREE), tree, zipfile.ZIP_DEFLATED)
        with archive.open(zipfile.ZipInfo(_ARRAYS), "w", force_zip64=True) as block:
            for array in writer.arrays:
                block.write(array.tobytes())


def load_fit(path: str | os.PathLike[str]) -> Fit:
    """Read what `save_fit` or `jaxprice fit` wrote. It gives the same answers as the fit did.

    Raises:
        InputError: If the file is missing, damaged, no fit, or from a later version of jaxprice.
    """
    remedy = "Make it again with `jaxprice fit FILE --output NAME.fit`, or with save_fit."
    try:
        stream = open(os.path.expanduser(path), "rb")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    try:
        with stream, zipfile.ZipFile(stream) as archive:
            tree = json.loads(archive.read(_TREE))
            version = tree["format_version"]
            fit = None
            if version == _VERSION:
                fit = _Reader(archive.read(_ARRAYS)).decode(tree["fit"])
                if not isinstance(fit, Fit) or len(fit.products) != len(fit.sales.series):
                    raise ValueError("The parts do not make a fit.")
    except Exception as error:
        # Damage shows as any of a dozen errors of zipfile, zlib, json and NumPy.
        raise InputError(f"{path} is damaged, or is not a saved fit. {remedy}") from error
    if fit is None:
        raise InputError(
            f"{path} has format version {version!r}, and this jaxprice reads version {_VERSION}. "
            "Upgrade jaxprice, or fit the sales again."
        )
    return fit


def is_fit_file(source: Any) -> bool:
    """Whether this names a saved fit, whole or not. Pipes are left unread."""
    if not isinstance(source, str | os.PathLike):
        return False
    path = os.path.expanduser(os.fsdecode(source))
    try:
        if not os.path.isfile(path):
            return False
        with open(path, "rb") as stream:
            start = stream.read(_FIRST_NAME + len(_TREE))
    except OSError:
        return False
    return start[_FIRST_NAME:] == _TREE.encode() or path.lower().endswith(".fit")


class _Writer:
    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self.size = 0
        self.records: dict[int, int] = {}

    def encode(self, value: Any) -> Any:
        kind = type(value)
        if isinstance(value, str):
            return str(value)
        if value is None or kind in (int, bool):
            return value
        if kind is float:
            return value if math.isfinite(value) else ["float", str(value)]
        if kind in (tuple, list):
            return [kind.__name__, *map(self.encode, value)]
        if kind is dict:
            return ["dict", *([self.encode(key), self.encode(own)] for key, own in value.items())]
        if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf":
            self.arrays.append(np.asarray(value))
            self.size += value.nbytes
            tag = "array" if isinstance(value, np.ndarray) else "scalar"
            return [tag, value.dtype.str, list(value.shape), self.size - value.nbytes]
        if _TYPES.get(kind.__name__) is not kind:
            raise InputError(f"A fit that holds a {kind.__name__} cannot be saved.")
        if id(value) in self.records:
            return ["same", self.records[id(value)]]
        names = getattr(kind, "_fields", None) or [field.name for field in dataclasses.fields(kind)]
        fields = {name: self.encode(getattr(value, name)) for name in names}
        self.records[id(value)] = len(self.records)
        return ["record", kind.__name__, fields]


class _Reader:
    def __init__(self, block: bytes) -> None:
        self.block = block
        self.records: list[Any] = []

    def decode(self, node: Any) -> Any:
        match node:
            case ["float", text]:
                return float(text)
            case ["tuple", *items]:
                return tuple(map(self.decode, items))
            case ["list", *items]:
                return list(map(self.decode, items))
            case ["dict", *items]:
                return {self.decode(key): self.decode(value) for key, value in items}
            case ["array" | "scalar" as tag, dtype, shape, at] if np.dtype(dtype).kind in "biuf":
                array = np.frombuffer(self.block, dtype, math.prod(shape), at).reshape(shape).copy()
                return array if tag == "array" else array[()]
            case ["record", name, fields]:
                values = {field: self.decode(value) for field, value in fields.items()}
                self.records.append(_TYPES[name](**values))
                return self.records[-1]
            case ["same", number]:
                return self.records[number]
            case list() | dict():
                raise ValueError("Unknown entry.")
        return node
