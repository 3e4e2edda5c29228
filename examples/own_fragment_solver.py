"""Solve the fragment's CCSD in MPCC's screened interaction with a solver of one's own, and recover its amplitudes."""

from functools import partial
from pathlib import Path

import numpy as np
from common import MOLECULES, options, panels, parsed, save, table
from pyscf import gto, lib, scf

import mpccgen

einsum = partial(np.einsum, optimize=True)


def assemble(blocks: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """f[p,q] and w[p,q,r,s] = <pq|rs> over all the fragment's orbitals, the occupied first."""
    n_occ, n_vir = blocks["f_ov"].shape
    spaces = {"o": slice(n_occ), "v": slice(n_occ, None)}
    f = np.block([[blocks["f_oo"], blocks["f_ov"]], [blocks["f_vo"], blocks["f_vv"]]])
    w = np.zeros((n_occ + n_vir,) * 4)
    for name, block in blocks.items():
        if name.startswith("w_"):
            p, q, r, s = (spaces[letter] for letter in name[2:])
            w[p, q, r, s], w[q, p, s, r] = block, block.transpose(1, 0, 3, 2)
    return f, w


def residuals(f: np.ndarray, w: np.ndarray, t1: np.ndarray, t2: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Closed-shell CCSD in the Hamiltonian exp(-T1) H exp(T1). H need not be Hermitian."""
    o, v = slice(len(t1)), slice(len(t1), None)
    bra, ket = np.eye(len(f)), np.eye(len(f))
    bra[v, o], ket[v, o] = -t1.T, t1.T
    f = bra @ (f + einsum("kc,pkqc->pq", t1, 2 * w[:, o, :, v] - w[:, o, v, :].swapaxes(2, 3))) @ ket
    w = einsum("Pp,Qq,pqrs,rR,sS->PQRS", bra, bra, w, ket, ket)
    u, oovv = 2 * t2 - t2.swapaxes(2, 3), w[o, o, v, v]

    r1 = f[v, o].T + einsum("ikac,kc->ia", u, f[o, v])
    r1 += einsum("akcd,ikcd->ia", w[v, o, v, v], u) - einsum("klic,klac->ia", w[o, o, o, v], u)

    f_oo = f[o, o] + einsum("klcd,jlcd->kj", oovv, u)
    f_vv = f[v, v] - einsum("klcd,klbd->bc", oovv, u)
    ladder = w[o, o, o, o] + einsum("klcd,ijcd->klij", oovv, t2)
    direct = w[o, v, v, o] + (einsum("klcd,jlbd->kbcj", oovv, u) - einsum("kldc,jlbd->kbcj", oovv, t2)) / 2
    exchange = w[o, v, o, v] - einsum("kldc,jldb->kbjc", oovv, t2) / 2
    half = einsum("bc,ijac->ijab", f_vv, t2) - einsum("kj,ikab->ijab", f_oo, t2)
    half += einsum("kbcj,ikac->ijab", direct, u)
    half -= einsum("kbjc,ikac->ijab", exchange, t2) + einsum("kajc,kibc->ijab", exchange, t2)
    r2 = w[v, v, o, o].transpose(2, 3, 0, 1) + half + half.transpose(1, 0, 3, 2)
    return r1, r2 + einsum("abcd,ijcd->ijab", w[v, v, v, v], t2) + einsum("klij,klab->ijab", ladder, t2)


def solve(blocks: dict[str, np.ndarray], tolerance: float = 1e-9) -> list[tuple[np.ndarray, np.ndarray]]:
    """The singles and doubles of each iteration, from zero to the solution."""
    f, w = assemble(blocks)
    gap1 = np.diag(blocks["f_vv"]) - np.diag(blocks["f_oo"])[:, None]
    gap2 = gap1[:, None, :, None] + gap1[None, :, None, :]
    history, diis = [(np.zeros_like(gap1), np.zeros_like(gap2))], lib.diis.DIIS()
    for _ in range(200):
        t1, t2 = history[-1]
        r1, r2 = residuals(f, w, t1, t2)
        if np.linalg.norm(np.append(r1, r2)) < tolerance:
            return history
        step = np.append(r1 / gap1, r2 / gap2)
        t = diis.update(np.append(t1, t2) - step, 1e3 * step)  # scaled, as PySCF ignores errors below 1e-7
        history.append((t[: t1.size].reshape(t1.shape), t[t1.size :].reshape(t2.shape)))
    raise RuntimeError("The fragment's CCSD did not converge.")


def main() -> None:
    parser = options(__doc__, basis="cc-pvdz")
    parser.add_argument("--molecule", type=Path, default=MOLECULES / "water.xyz", help="an XYZ file")
    parser.add_argument("--minao", default="sto-3g", help="the fragment's reference basis")
    with parsed(parser) as args:
        mf = scf.RHF(gto.M(atom=str(args.molecule), basis=args.basis, verbose=0)).run()
        cc = mpccgen.MPCC(mf, mpccgen.avas(mf, minao=args.minao)).run(conv_tol=1e-9)
        history = solve(cc.screened_interaction())

        n_occ, n_vir = cc.t2_fragment.shape[1:3]
        errors = np.array(
            [(abs(t1 - cc.t1[:n_occ, :n_vir]).max(), abs(t2 - cc.t2_fragment).max()) for t1, t2 in history]
        )
        figure, axes = panels(1)
        axes.semilogy(errors, "o-", label=["Singles", "Doubles"])
        axes.set(xlabel="Iteration", ylabel="Largest difference from MPCC's amplitudes")
        axes.legend()
        rows = [(name, f"{e[0]:.1e}", f"{e[-1]:.1e}") for name, e in zip(("Singles", "Doubles"), errors.T)]
        save(args.out / "own_fragment_solver", figure, table(["Amplitudes", "Largest", "Largest difference"], rows))


if __name__ == "__main__":
    main()
