import numpy as np
import pytest

from protocol.errors import FleetError
from protocol.kernels import Kernels, Record
from tests.helpers import tool

pytestmark = pytest.mark.slow

SOURCE = """
#include "kernel.h"
typedef struct { double factor; const int64_t *values; } Scaled;
KERNEL total(const Scaled *scaled, const int64_t *places, int64_t count, const void *nothing) {
    int64_t sum = nothing ? -1 : BASE;
    while (count--)
        sum += scaled->factor * scaled->values[*places++];
    return sum;
}
"""


def total(folder, base):
    tool("cc")
    (folder / "sums.c").write_text(SOURCE.replace("BASE", base))
    scaled = Record(factor=0.5, values=np.array([2, 1 << 40, 6]))
    return Kernels(str(folder / "sums.py")).call("total", scaled=scaled, places=[1, 2], count=2, nothing=None)


def test_an_edited_kernel_is_compiled_again_and_the_old_library_goes(tmp_path):
    assert [total(tmp_path, "0"), total(tmp_path, "100")] == [2**39 + 3, 2**39 + 103]
    assert len(list(tmp_path.glob("*.so"))) == 1


def test_a_kernel_that_does_not_compile_is_named(tmp_path):
    with pytest.raises(FleetError, match=r"sums\.c does not compile"):
        total(tmp_path, "unknown")
