"""The boundary low level's corrections, by warm-started GMRES. That needs a linear operator, so all is float64."""

import numpy as np

from mpccgen.errors import Missed

from .diis import norm
from .fock import divided
from .kernels.keys import Key, Role
from .kernels.modules import call, module_of


class Boundary:
    """The operation that makes the fock diagram of (Delta, Do, Dv) zero wherever one index is in the environment."""

    def __init__(self, tolerance: float) -> None:
        self.tolerance = tolerance
        self.solution: np.ndarray | None = None

    def __call__(self, Fo: np.ndarray, Fv: np.ndarray, Delta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        from scipy.sparse.linalg import LinearOperator, gmres

        o, v, I, A = len(Fo), len(Fv), Delta.shape[0], Delta.shape[2]
        (occ, occ_env), (vir, vir_env) = (
            [np.linalg.eigh((block + block.T) / 2) for block in (F[:n, :n], F[n:, n:])] for F, n in ((Fo, I), (Fv, A))
        )

        def split(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            first, second = np.split(x, [(o - I) * I * A * A])
            return first.reshape(o - I, I, A, A), second.reshape(I, I, v - A, A)

        def joined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            return np.concatenate([first.ravel(), second.ravel()])

        def padded(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            Do, Dv = np.zeros((o, I, A, A)), np.zeros((I, I, v, A))
            Do[I:], Dv[:, :, A:] = split(x)
            return Do, Dv

        def fock(x: np.ndarray, Delta: np.ndarray) -> np.ndarray:
            Do, Dv = padded(x)
            result = call(module_of(Key(Role.BOUNDARY_RESIDUAL)), Fo=Fo, Fv=Fv, Delta=Delta, Do=Do, Dv=Dv)
            return joined(result["Ro"][I:], result["Rv"][:, :, A:])

        def precondition(x: np.ndarray) -> np.ndarray:
            first, second = split(x)
            return joined(divided(first, [occ_env, occ, vir, vir]), divided(second, [occ, occ, vir_env, vir]))

        n = (o - I) * I * A * A + I * I * (v - A) * A
        source, nothing = -fock(np.zeros(n), Delta), np.zeros_like(Delta)
        if not np.isfinite(size := norm(source)):
            raise FloatingPointError("the boundary amplitudes are not finite")
        if not size:
            return padded(source)
        operator = LinearOperator((n, n), lambda x: fock(x, nothing), dtype=float)
        inverse = LinearOperator((n, n), precondition, dtype=float)
        # SciPy judges by the true residual, which it computes anew from the solution.
        solution, failed = gmres(operator, source, self.solution, rtol=0, atol=self.tolerance, maxiter=20, M=inverse)
        self.solution = None if failed else solution
        if failed:
            raise Missed(
                f"GMRES left a residual of {norm(fock(solution, Delta)):.1e}, for {self.tolerance:.0e}, in the "
                "boundary amplitudes. Use --low-level exact, which has none."
            )
        return padded(solution)
