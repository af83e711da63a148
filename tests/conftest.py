import os
from pathlib import Path

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
# The tests run on several workers already, and threads within each only fight over the same cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture
def real_data():
    """The folder of real case counts, which the project may not carry."""
    folder = Path(os.environ.get("EPIOCP_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the real case counts are not here; set EPIOCP_DATA to their folder")
    return folder
