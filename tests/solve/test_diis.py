import numpy as np

from mpccgen.solve.diis import DIIS


def test_a_diverging_linear_iteration_is_solved_and_dependent_steps_do_no_harm():
    matrix, target = np.array([[3, 1, 0], [0, 2.5, 1], [1, 0, 0.5]]), np.array([1.0, 2, 3])
    diis, x = DIIS(), np.zeros(3)
    for _ in range(25):  # far more steps than dimensions
        x = diis({"x": x}, {"x": target - matrix @ x})["x"]
    np.testing.assert_allclose(matrix @ x, target, atol=1e-12)
