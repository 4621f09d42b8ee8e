"""The quasi-cyclic LDPC codes of WiMAX (IEEE 802.16e), and their encoder."""

from functools import cache

import numpy as np

from protocol.array_types import ByteArray, IntArray
from protocol.kernels import Kernels
from protocol.messages import CodeLength, CodeRate

_KERNELS = Kernels(__file__)
_COLUMNS = 24
_LARGEST_CIRCULANT = 96
_NO_CIRCULANT = -1
# The standard's shifts for its rates 1/2, 2/3 B, 3/4 A and 5/6, up to the first parity column. A dot is a zero
# block. The other parity columns are a double diagonal of unshifted blocks in every code.
_SHIFTS: dict[CodeRate, str] = {
    "1/2": """
         . 94 73  .  .  .  .  . 55 83  .  .  7
         . 27  .  .  . 22 79  9  .  .  . 12  .
         .  .  . 24 22 81  . 33  .  .  .  0  .
        61  . 47  .  .  .  .  . 65 25  .  .  .
         .  . 39  .  .  . 84  .  . 41 72  .  .
         .  .  .  . 46 40  . 82  .  .  . 79  0
         .  . 95 53  .  .  .  .  . 14 18  .  .
         . 11 73  .  .  .  2  .  . 47  .  .  .
        12  .  .  . 83 24  . 43  .  .  . 51  .
         .  .  .  .  . 94  . 59  .  . 70 72  .
         .  .  7 65  .  .  .  . 39 49  .  .  .
        43  .  .  .  . 66  . 41  .  .  . 26  7
    """,
    "2/3": """
         2  . 19  . 47  . 48  . 36  . 82  . 47  . 15  . 95
         . 69  . 88  . 33  .  3  . 16  . 37  . 40  . 48  .
        10  . 86  . 62  . 28  . 85  . 16  . 34  . 73  .  .
         . 28  . 32  . 81  . 27  . 88  .  5  . 56  . 37  .
        23  . 29  . 15  . 30  . 66  . 24  . 50  . 62  .  .
         . 30  . 65  . 54  . 14  .  0  . 30  . 74  .  0  .
        32  .  0  . 15  . 56  . 85  .  5  .  6  . 52  .  0
         .  0  . 47  . 13  . 61  . 84  . 55  . 78  . 41 95
    """,
    "3/4": """
         6 38  3 93  .  .  . 30 70  . 86  . 37 38  4 11  . 46 48
        62 94 19 84  . 92 78  . 15  .  . 92  . 45 24 32 30  .  .
        71  . 55  . 12 66 45 79  . 78  .  . 10  . 22 55 70 82  .
        38 61  . 66  9 73 47 64  . 39 61 43  .  .  .  . 95 32  0
         .  .  .  . 32 52 55 80 95 22  6 51 24 90 44 20  .  .  .
         . 63 31 88 20  .  .  .  6 40 56 16 71 53  .  . 27 26 48
    """,
    "5/6": """
         1 25 55  . 47  4  . 91 84  8 86 52 82 33  5  0 36 20  4 77 80
         .  6  . 36 40 47 12 79 47  . 41 21 12 71 14 72  0 44 49  0  0
        51 81 83  4 67  . 21  . 31 24 91 61 81  9 86 78 60 88 67 15  .
        68  . 50 15  . 36 13 10 11 20 53 90 29 92 57 30 84 92 11 66 80
    """,
}


class LdpcCode:
    """One LDPC code.

    `shifts` go up to the first parity column, with None for a zero block. `record` is the code for a kernel.
    """

    def __init__(self, shifts: list[list[int | None]], circulant: int) -> None:
        layers = len(shifts)
        first_parity = _COLUMNS - layers
        if not 0 < circulant <= _LARGEST_CIRCULANT or layers > first_parity:
            raise ValueError("the kernels have no room for such a code")
        self._circulant = circulant
        self.length = _COLUMNS * circulant
        self.message_bits = first_parity * circulant
        self._shifts = np.full((layers, _COLUMNS), _NO_CIRCULANT)
        self._shifts[:, : first_parity + 1] = [[_NO_CIRCULANT if s is None else s for s in row] for row in shifts]
        for layer in range(1, layers):
            self._shifts[layer - 1 : layer + 1, first_parity + layer] = 0
        self._middle_shift = int(self._shifts[1:-1, first_parity].max())
        self.record = _KERNELS.record("Code", layers=layers, size=circulant, shifts=self._shifts)

    def checks(self) -> list[IntArray]:
        """The bits in each parity check."""
        found = []
        for shifts in self._shifts:
            columns = np.flatnonzero(shifts != _NO_CIRCULANT)
            places = (np.arange(self._circulant)[:, None] + shifts[columns]) % self._circulant
            found += list(columns * self._circulant + places)
        return found

    def encode(self, messages: ByteArray) -> ByteArray:
        """Encodes from bytes by [block, byte] to the bytes of each codeword, which starts with its message."""
        words = np.empty((len(messages), self.length // 8), dtype=np.uint8)
        words[:, : self.message_bits // 8] = messages
        _KERNELS.call("encode", code=self.record, middle_shift=self._middle_shift, words=words, count=len(words))
        return words


@cache
def wimax(rate: CodeRate, length: CodeLength) -> LdpcCode:
    size = length // _COLUMNS
    rows = _SHIFTS[rate].strip().split("\n")
    return LdpcCode(
        [[None if s == "." else int(s) * size // _LARGEST_CIRCULANT for s in row.split()] for row in rows], size
    )
