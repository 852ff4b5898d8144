"""A table from a file of any format."""

import io
import math
import warnings
from pathlib import Path

import numpy as np

from qw_bluesky.files.delimited import read_delimited
from qw_bluesky.files.limits import check_size
from qw_bluesky.files.tables import Table, lined_table
from qw_bluesky.files.text import read_bytes
from qw_bluesky.files.workbooks import read_workbook

_EXPORTS = dict.fromkeys((".xlsb", ".ods", ".numbers"), "Save it as .xlsx or CSV") | {
    ".mat": "Export it from MATLAB with writematrix",
    ".npz": "Write the one array with numpy.save",
    ".opj": "Export the worksheet from Origin as ASCII",
    ".opju": "Export the worksheet from Origin as ASCII",
}


def read_table(path: Path) -> Table:
    """Read .xlsx, .npy or, under any other extension, delimited text."""
    suffix = path.suffix.lower()
    if suffix in (".xlsx", ".xlsm"):
        return read_workbook(path)
    if suffix == ".npy":
        return _read_npy(path)
    try:
        return read_delimited(path)
    except ValueError:  # MATLAB can also write text under such a name
        if suffix in _EXPORTS and path.is_file():
            raise ValueError(f"{path}: {suffix} files are not read. {_EXPORTS[suffix]}.") from None
        raise


def _read_npy(path: Path) -> Table:
    npy, file = np.lib.format, io.BytesIO(read_bytes(path))
    try:
        with warnings.catch_warnings(action="ignore"):  # of headers that Python 2 wrote
            is_old = npy.read_magic(file) == (1, 0)
            header = (npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0)(file)
    except Exception as error:  # numpy lets its tokenizer's errors through
        raise ValueError(f"{path}: not a .npy array of numbers ({str(error)[:80]}).") from None
    shape, by_columns, dtype = header
    if dtype.kind not in "iuf" or len(shape) not in (1, 2) or min(shape) < 1:
        raise ValueError(f"{path}: must be an array of numbers, real and in one or two dimensions.")
    size = math.prod(shape)
    check_size(str(path), rows=size // shape[-1], columns=shape[-1], values=size)
    if len(data := file.read()) < size * dtype.itemsize:
        raise ValueError(f"{path}: is cut short. Save the array again.")
    array = np.frombuffer(data, dtype, size).reshape(shape, order="F" if by_columns else "C")
    with np.errstate(all="ignore"):
        rows = np.atleast_2d(array).astype(float).tolist()
    return lined_table(str(path), [], dict(enumerate(rows, 1)))
