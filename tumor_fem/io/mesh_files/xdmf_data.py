"""Load the array behind an XDMF DataItem: inline text, HDF5 or raw binary."""

import math
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from tumor_fem.errors import InputError


def read_data(parent: Element, path: Path) -> np.ndarray:
    """Return the array of a Geometry, Topology or Attribute of the XDMF file at `path`."""
    item = parent.find("DataItem")
    if item is None or "Reference" in item.attrib or item.get("ItemType", "Uniform") != "Uniform":
        raise InputError(f"the XDMF {parent.tag} is not stored as one plain DataItem")
    shape = tuple(int(size) for size in item.attrib["Dimensions"].split())
    text, storage = (item.text or "").strip(), item.get("Format", "XML")
    if storage == "XML":
        values = np.array(text.split(), dtype=np.float64)
    else:
        name, _, dataset = text.rpartition(":") if storage == "HDF" else (text, "", "")
        source = path.parent / name
        if not source.is_file():
            raise InputError(f"its data file {source} is missing")
        values = _hdf(source, dataset) if storage == "HDF" else _binary(source, item)
    if values.size != math.prod(shape):
        raise InputError(f"the {parent.tag} should have shape {shape} but has {values.size} values")
    return values.reshape(shape)


def _hdf(source: Path, dataset: str) -> np.ndarray:
    import h5py

    try:
        with h5py.File(source, "r") as file:
            return np.asarray(file[dataset])
    except KeyError:
        raise InputError(f"its data file {source} has no dataset {dataset}") from None
    except OSError as error:
        raise InputError(f"its data file {source} cannot be read: {error}") from error


def _binary(source: Path, item: Element) -> np.ndarray:
    number = item.get("DataType", item.get("NumberType", "Float"))
    kind = {"Float": "f", "Int": "i", "UInt": "u"}[number]
    order = {"Big": ">", "Little": "<"}.get(item.get("Endian", ""), "=")
    dtype = f"{order}{kind}{item.get('Precision', '4')}"
    return np.fromfile(source, dtype, offset=int(item.get("Seek", "0")))
