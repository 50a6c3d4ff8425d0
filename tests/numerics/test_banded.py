import numpy as np
import pytest

from jaxprice._numerics._banded import _reduce, _sweep


@pytest.mark.parametrize("method", [_sweep, _reduce])
@pytest.mark.parametrize("with_sums", [False, True])
def test_the_tridiagonal_solver_of_each_device_matches_numpy(method, with_sums):
    down, up, sums, target = np.random.default_rng(0).uniform(0.1, 2, (4, 37))
    down[0] = up[-1] = 0
    bands = {(-1,): -down, (0,): down + up + sums, (1,): -up}
    matrix = np.diag(bands[(0,)]) - np.diag(down[1:], -1) - np.diag(up[:-1], 1)
    found = method((bands, sums if with_sums else None), target)
    np.testing.assert_allclose(found, np.linalg.solve(matrix, target), rtol=1e-12)
