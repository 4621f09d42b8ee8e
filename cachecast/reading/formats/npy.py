"""A NumPy array. Never a pickled one."""

import io
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cachecast.reading.counting.tally import Tally
from cachecast.reading.formats.vectors import read_array
from cachecast.reading.sources.file import InputFile
from controller.popularity.table import MAX_NAMES
from protocol.errors import InputError

NAMES = ("npy",)


def recognises(file: InputFile) -> bool:
    return file.head.startswith(b"\x93NUMPY")


def read(file: InputFile, tally: Tally) -> None:
    read_array(array_in(file, most_values=2 * MAX_NAMES), tally)


def array_in(file: InputFile, most_values: float = math.inf) -> NDArray[Any]:
    data = file.whole()
    stream = io.BytesIO(data)
    try:
        old = np.lib.format.read_magic(stream) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape = read_header(stream)[0]
        if math.prod(shape) > min(len(data), most_values):
            raise ValueError(f"its shape {shape} is more than it holds, or over the limit on names")
        array: NDArray[Any] = np.load(io.BytesIO(data), allow_pickle=False)
    except Exception as error:  # NumPy parses the header with the tokenizer, which fails in many ways.
        reason = str(error).partition("\n")[0]
        raise InputError(f"not a readable array ({reason}). Save numbers or text with numpy.save.") from None
    return array
