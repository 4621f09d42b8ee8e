import numpy as np
import pytest

from protocol.errors import FleetError
from protocol.kernels import Kernels
from tests.helpers import tool

pytestmark = pytest.mark.slow

SOURCE = """
#include "kernel.h"
typedef struct { double factor; const int64_t *values; } Scaled;
KERNEL total(const Scaled *scaled, const int64_t *places, int64_t count, const int32_t *nothing) {
    int64_t sum = nothing ? -1 : BASE;
    while (count--)
        sum += scaled->factor * scaled->values[*places++];
    return sum;
}
"""


def kernels_in(folder, base="0"):
    tool("cc")
    (folder / "sums.c").write_text(SOURCE.replace("BASE", base))
    return Kernels(str(folder / "sums.py"))


def total(folder, base, **changes):
    kernels = kernels_in(folder, base)
    scaled = kernels.record("Scaled", factor=0.5, values=np.array([2, 1 << 40, 6]))
    return kernels.call("total", **{"scaled": scaled, "places": [1, 2], "count": 2, "nothing": None} | changes)


def test_an_edited_kernel_is_compiled_again_and_the_old_library_goes(tmp_path):
    assert [total(tmp_path, "0"), total(tmp_path, "100")] == [2**39 + 3, 2**39 + 103]
    assert len(list(tmp_path.glob("*.so"))) == 1


def test_a_kernel_that_does_not_compile_is_named(tmp_path):
    with pytest.raises(FleetError, match=r"sums\.c does not compile"):
        total(tmp_path, "unknown")


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"nothing": np.zeros(1, dtype=np.int64)}, "nothing is a int32_t"),
        ({"nothing": [1]}, "nothing is a int32_t"),
        ({"places": np.array([1, 2], dtype=np.int32)}, "places is a int64_t"),
        ({"places": np.arange(4)[::2]}, "contiguous"),
        ({"scaled": np.zeros(2, dtype=np.int64)}, "scaled is a Scaled"),
        ({"count": 2.0}, "integer"),
        ({"extra": 1}, "takes"),
    ],
)
def test_an_argument_of_another_type_than_the_c_code_declares_is_refused(tmp_path, changes, complaint):
    with pytest.raises(TypeError, match=complaint):
        total(tmp_path, "0", **changes)


def test_a_field_of_another_type_is_refused(tmp_path):
    with pytest.raises(TypeError, match="values is a int64_t"):
        kernels_in(tmp_path).record("Scaled", factor=0.5, values=np.zeros(3))
