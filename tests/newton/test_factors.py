"""The package's own block factors, against dense algebra."""

from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest

from ldg_dolfinx.newton.algebra import factors
from ldg_dolfinx.newton.algebra.sparsity import Inserter, allocate


def block_matrix(pairs, size, rng, shift=1.0):
    """Each pair of cells is coupled by an unsymmetric block that vanishes on constants."""
    pairs = np.array(pairs, dtype=np.int32)
    cells = pairs.max() + 1
    matrix = allocate(MPI.COMM_SELF, cells, size, [(pairs, pairs)])
    # Swapped rows put zeros on the diagonal, so that the blocks need pivoting.
    swapped = np.eye(size)[::-1]
    couplings = swapped + rng.normal(size=(len(pairs), size, size)) * 0.2 / np.sqrt(size)
    insert = Inserter(matrix, 1)
    insert(pairs, pairs, np.kron([[1, -1], [-1, 1]], couplings), None)
    diagonal = np.arange(cells, dtype=np.int32)[:, None]
    insert(diagonal, diagonal, np.tile(shift * swapped, (cells, 1, 1)), None)
    matrix.assemble()
    return matrix


def relative_error(preconditioner, matrix, rng):
    """The error of a solve against NumPy's, for a right side that a float32 cannot hold."""
    preconditioner.setUp(SimpleNamespace(getOperators=lambda: (matrix, matrix)))
    x, b = matrix.createVecs()
    b.array[:] = rng.normal(size=b.size) * 1e-60
    preconditioner.apply(None, b, x)
    exact = np.linalg.solve(matrix[:, :], b.array)
    return np.abs(x.array - exact).max() / np.abs(exact).max()


def random_pairs(rng, cells=17):
    return [(cell, rng.integers(cell)) for cell in range(1, cells) for _ in range(2)]


@pytest.mark.parametrize("size", [2, 9, 20, 35, 72])
@pytest.mark.parametrize(("kind", "tolerance"), [(factors.LU, 1e-13), (factors.SingleLU, 1e-5)])
def test_complete_factors(size, kind, tolerance):
    rng = np.random.default_rng(size)
    pairs, preconditioner = random_pairs(rng), kind()
    for _ in range(2):  # the second time with the pattern kept
        assert relative_error(preconditioner, block_matrix(pairs, size, rng), rng) < tolerance


def test_single_precision_gives_way_to_double():
    rng = np.random.default_rng(0)
    pairs, preconditioner = random_pairs(rng), factors.SingleLU()
    assert relative_error(preconditioner, block_matrix(pairs, 9, rng), rng) > 1e-10
    assert relative_error(preconditioner, block_matrix(pairs, 9, rng, shift=1e-8), rng) < 1e-6


@pytest.mark.parallel(3)
@pytest.mark.skipif(MPI.COMM_WORLD.size == 1, reason="It needs two ranks.")
@pytest.mark.parametrize(
    ("cells", "shift", "tolerance"), [(2, 1, 1e-5), (40, 1, 1e-5), (40, 1e-8, 1e-6)]
)
def test_halved_factors(cells, shift, tolerance):
    """Two cells leave a rank or a half empty. The last case needs double precision."""
    rng = np.random.default_rng(0)
    comm = MPI.COMM_WORLD
    preconditioner = factors.HalvedLU()
    pairs = np.array(random_pairs(rng, cells), np.int32)
    owned = len(np.array_split(range(cells), comm.size)[comm.rank])
    matrix = allocate(comm, owned, 9, [(pairs, pairs)])
    x, b = matrix.createVecs()
    own_rows = slice(*matrix.getOwnershipRange())
    for _ in range(2):  # the second time with the pattern kept
        dense = block_matrix(pairs, 9, rng, shift)[:, :]
        right_side = rng.normal(size=9 * cells)
        for row in range(own_rows.start, own_rows.stop):
            columns = dense[row].nonzero()[0].astype("i")
            matrix.setValues(row, columns, dense[row, columns])
        matrix.assemble()
        b.array[:] = right_side[own_rows]
        exact = np.linalg.solve(dense, right_side)
        preconditioner.setUp(SimpleNamespace(getOperators=lambda: (matrix, matrix)))
        preconditioner.apply(None, b, x)
        np.testing.assert_allclose(x.array, exact[own_rows], atol=tolerance * np.abs(exact).max())


@pytest.mark.parallel(3)
@pytest.mark.parametrize("outside", [0, np.nan])
def test_blocks_outside_the_pattern_are_left_out(outside):
    """PETSc would end the job for one in another rank's columns."""
    comm = MPI.COMM_WORLD
    patch = np.array([[0, 1, 3 * comm.size - 1]], np.int32)
    matrix = allocate(comm, 3, 2, [(patch[:, pair],) * 2 for pair in ([0, 1], [0, 2])])
    values = np.kron([[1, 1, 1], [1, 1, outside], [1, outside, 1]], np.ones((2, 2)))
    Inserter(matrix, 1)(patch, patch, values[None], None)
    matrix.assemble()
    # Each rank adds the seven blocks within the pattern, and each of those has four ones.
    assert matrix.getRowSum().sum() == 7 * 4 * comm.size


@pytest.mark.parametrize("scale", [1, 1e-50])
def test_incomplete_factors_of_a_chain_are_complete(scale):
    rng = np.random.default_rng(0)
    matrix = block_matrix([(cell, cell + 1) for cell in range(9)], 9, rng)
    matrix.scale(scale)
    assert relative_error(factors.IncompleteLU(), matrix, rng) < 1e-5
