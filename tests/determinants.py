"""exp(-T) H exp(T) on the reference, among all determinants. It shares no equation with the package."""

import numpy as np
from pyscf import fci


class Determinants:
    """A vector is a matrix over the alpha and the beta strings."""

    def __init__(self, h, eri, o):
        self.n, self.o = len(h), o
        strings = fci.cistring.gen_linkstr_index(range(self.n), o)
        self.e = np.zeros((self.n, self.n, len(strings), len(strings)))  # p+ q, for one spin
        for source, links in enumerate(strings):
            for p, q, target, sign in links:
                self.e[p, q, target, source] = sign
        self.up = self.e[o:, :o].swapaxes(0, 1)
        self.operator = fci.direct_spin1.absorb_h1e(h, eri, self.n, (o, o), 0.5)

    def transformed(self, *amplitudes):
        reference = np.zeros(self.e.shape[2:])
        reference[0, 0] = 1
        vector = self._exp(amplitudes, reference, 1)
        vector = fci.direct_spin1.contract_2e(self.operator, vector, self.n, (self.o, self.o))
        return self._exp(amplitudes, np.asarray(vector), -1)

    def singles(self, vector):
        return self.up[..., 0] @ vector[:, 0]

    def doubles(self, vector):
        return np.einsum("iax,xy,jby->ijab", self.up[..., 0], vector, self.up[..., 0], optimize=True)

    def triples(self, vector):
        """Two alpha electrons and a beta one."""
        pairs = np.einsum("iaxy,jby->ijabx", self.up, self.up[..., 0])
        return np.einsum("ijabx,xy,kcy->ijkabc", pairs, vector, self.up[..., 0], optimize=True)

    def _exp(self, amplitudes, vector, sign):
        total = vector.copy()
        for power in range(1, 2 * self.o + 1):
            total += (vector := sign / power * sum(self._excited(t, vector) for t in amplitudes))
        return total

    def _excited(self, t, vector):
        """t[i,j,a,b] E_ai E_bj / 2, and likewise for any rank. It may lie on the leading orbitals."""
        if not (rank := t.ndim // 2):
            return t * vector
        total = np.zeros_like(vector)
        for i, a in np.ndindex(t.shape[0], t.shape[-1]):
            rest, e = self._excited(t[i].take(a, axis=rank - 1), vector), self.up[i, a]
            total += (e @ rest + rest @ e.T) / rank
        return total
