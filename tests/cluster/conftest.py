from contextlib import ExitStack

import pytest
from chemist import WATER
from pyscf import gto, scf

import mpccgen
from mpccgen.cluster.scheduler import Cluster

pytest.importorskip("distributed")


@pytest.fixture(scope="session")
def water():
    mf = scf.RHF(gto.M(atom=WATER, basis="cc-pvdz", verbose=0)).density_fit().run()
    return mf, mpccgen.avas(mf, ao=["O 2p", "H 1s"])


@pytest.fixture(scope="module")
def client():
    """Gives the client of a running cluster with so many worker processes."""
    clients = {}
    with ExitStack() as stack:

        def of(workers):
            if workers not in clients:
                crew = stack.enter_context(Cluster(f"local:{workers}x{1 + (workers == 1)}").connected())
                crew.persist(lambda: None)
                clients[workers] = crew.client
            return clients[workers]

        yield of
