"""The arrays of an HDF5 file, which is what MATLAB's version 7.3 is."""

import contextlib
from typing import Any

import numpy as np

from cachecast.reading.libraries import require
from cachecast.reading.sources.file import InputFile
from cachecast.reading.sources.source import MAX_DOCUMENT_BYTES
from protocol.errors import InputError

_COMPLEX_PARTS = (("real", "imag"), ("r", "i"))
_BYTES_A_CHARACTER = 4


def variables_in(file: InputFile) -> dict[str, Any]:
    """A struct's fields are named as `struct.field`. Data that lies in other files is never opened."""
    require("h5py", to_read="HDF5 or MATLAB's version 7.3")
    import h5py

    datasets: dict[str, Any] = {}

    def note(name: str, item: Any) -> None:
        if _is_here(item) and not name.startswith("#") and (_is_numeric(item) or _may_be_texts(item)):
            datasets[name.replace("/", ".")] = item

    try:
        with contextlib.closing(file.seekable()) as stream, h5py.File(stream, "r") as document:
            document.visititems(note)
            _check_size(sum(dataset.nbytes for dataset in datasets.values()))
            is_matlab = file.head.startswith(b"MATLAB")
            arrays = {
                name: _array_of(each) if _is_numeric(each) else _texts_of(each) for name, each in datasets.items()
            }
            # MATLAB keeps its axes in the opposite order.
            return {name: array.T if is_matlab else array for name, array in arrays.items() if array is not None}
    except InputError:
        raise
    except Exception as error:  # The library has an error for each layer of the format.
        raise InputError(f"not a readable HDF5 or version 7.3 file ({error}). Save it again, with -v7.") from None


def _check_size(size: int) -> None:
    if size > MAX_DOCUMENT_BYTES:
        raise InputError(f"it unpacks to over the limit of {MAX_DOCUMENT_BYTES >> 20} MiB. Save one array alone.")


def _is_here(item: Any) -> bool:
    import h5py

    return isinstance(item, h5py.Dataset) and not (item.external or item.is_virtual)


def _may_be_texts(dataset: Any) -> bool:
    import h5py

    is_text = dataset.attrs.get("MATLAB_class") in (b"char", b"cell") or h5py.check_string_dtype(dataset.dtype)
    return bool(is_text and dataset.shape and "MATLAB_empty" not in dataset.attrs)


def _texts_of(dataset: Any) -> Any:
    """The strings of a matrix of characters, a cell array or an array of strings. None if a cell holds no text."""
    kind = dataset.attrs.get("MATLAB_class")
    if kind == b"char":
        return np.array(_rows_of_text(dataset), dtype=str)
    if kind != b"cell":
        return _as_array(dataset.asstr(errors="replace")[()].ravel().tolist(), dataset.shape)
    texts = []
    size = 0
    for reference in dataset[()].ravel():
        cell = dataset.file[reference]
        if not (_is_here(cell) and cell.attrs.get("MATLAB_class") == b"char"):
            return None
        _check_size(size := size + cell.nbytes)
        texts.append("" if "MATLAB_empty" in cell.attrs else " ".join(_rows_of_text(cell)))
    return _as_array(texts, dataset.shape)


def _as_array(texts: list[str], shape: tuple[int, ...]) -> Any:
    # Each takes the room of the longest.
    _check_size(_BYTES_A_CHARACTER * len(texts) * max(map(len, texts), default=0))
    return np.array(texts, dtype=str).reshape(shape)


def _rows_of_text(characters: Any) -> list[str]:
    rows = np.asarray(characters[()], dtype="<u2").reshape(len(characters), -1).T
    return [row.tobytes().decode("utf-16-le", "replace").strip() for row in rows]


def _is_numeric(dataset: Any) -> bool:
    is_text_or_empty = dataset.attrs.get("MATLAB_class") == b"char" or "MATLAB_empty" in dataset.attrs
    is_object = "MATLAB_object_decode" in dataset.attrs or "MATLAB_sparse" in dataset.parent.attrs
    holds_numbers = dataset.dtype.kind in "iufc" or dataset.dtype.names in _COMPLEX_PARTS
    return bool(holds_numbers and dataset.shape is not None and not (is_text_or_empty or is_object))


def _array_of(dataset: Any) -> Any:
    array = np.asarray(dataset[()])
    if array.dtype.names:
        real, imaginary = array.dtype.names
        array = array[real] + 1j * array[imaginary]
    return array
