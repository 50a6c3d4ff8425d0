import os
from pathlib import Path

import jax
import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)


@pytest.fixture(scope="session")
def real_data():
    """The folder of real sales files, which are not ours to ship."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("JAXPRICE_DATA", default))
    if not folder.is_dir():
        pytest.skip("no real sales files: set JAXPRICE_DATA to their folder")
    return folder
