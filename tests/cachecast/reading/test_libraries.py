import sys
from pathlib import Path

import pytest

import cachecast

HERE = Path(__file__).parent


@pytest.mark.parametrize(
    ("module", "file"),
    [
        ("h5py", "samples/v73.mat"),
        ("pyarrow", "cases/views.parquet"),
        ("pyarrow", "cases/spark"),
        ("python_calamine", "samples/sites.xlsx"),
    ],
)
def test_a_missing_library_costs_only_its_own_reader(monkeypatch, module, file):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(cachecast.InputError, match=f"pip install {module.replace('_', '-')}"):
        cachecast.read_popularity(HERE / file)
    assert len(cachecast.read_popularity(HERE / "cases/sizes.csv")) > 1
