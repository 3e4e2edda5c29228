"""The one way to choose a fragment: AVAS, and then natural virtuals in place of its own, or beside them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pyscf import scf

from mpccgen.chem.gradient.support import check_cuts
from mpccgen.chem.orbitals import avas as projection
from mpccgen.chem.orbitals.fragment import Fragment, frozen_rule, has_one_electron
from mpccgen.chem.spin import spaces_of, spin_names
from mpccgen.dsl import Method
from mpccgen.errors import InputError, NoAnalyticGradient
from mpccgen.remarks import Doubt, Remark, Remedy
from mpccgen.runtime import memory
from mpccgen.settings import Settings
from mpccgen.solve.choice import choose, has_triples
from mpccgen.solve.low_levels import LOW_LEVELS
from mpccgen.solve.natural import NaturalOrbitals, natural_orbitals, uncut
from mpccgen.spin import Spun, blocks_of, blockwise, by_spin, total

from ..reference import Reference

OCCUPATION = 3e-4  # the default of a corrected embedding
VIRTUAL_OPTIONS = ("minao", "ao", "orbitals", "size", "natural")  # which turn that off


def choose_method(settings: Settings) -> Method:
    """With every check that needs no molecule."""
    method = choose(
        "mpcc" if settings.method is None else settings.method,
        dca=settings.dca,
        drop=settings.drop,
        given=settings.given,
    )
    if settings.form != "auto" and not LOW_LEVELS[settings.low_level].forms:
        raise InputError(
            f"The {settings.low_level} low level stores T2, so it has no {settings.form} form. Leave out --form."
        )
    if settings.occupation is not None and method.fragment != "chosen":
        instead = ", or give --triples-occupation" if has_triples(method) else ""
        raise InputError(f"--occupation chooses a fragment, and {method.name} takes none. Leave it out{instead}.")
    if settings.occupation is not None and settings.natural:
        raise InputError("--occupation and --natural both choose the fragment's natural virtuals. Give only one.")
    if settings.triples_occupation is not None and not has_triples(method):
        raise InputError(
            f"--triples-occupation has no meaning for {method.name}, which has no triples, and a comparison keeps "
            "all its orbitals. Leave it out, or give --method mpcc-t."
        )
    return method


def occupation_of(method: Method, settings: Settings) -> float | None:
    """Over which the natural virtuals are the fragment's. None: AVAS chooses its virtuals."""
    if method.fragment != "chosen":
        return None
    is_default = settings.occupation is None and method.corrections and not settings.changed(*VIRTUAL_OPTIONS)
    return OCCUPATION if is_default else settings.occupation


def avas(
    mf: scf.hf.SCF,
    ao: str | Sequence[str] | None = None,
    atoms: Iterable[int] | None = None,
    minao: str | None = None,
    threshold: float = 0.2,
    frozen: int | str = 0,
    size: tuple[int, int] | None = None,
    *,
    orbitals: Any = None,
    natural: int = 0,
    occupation: float | None = None,
    auxbasis: Any = None,
) -> Fragment:
    """The orbitals that lie in the span of some functions of a reference basis, by at least the threshold.

    ao: labels such as "C", "C 2p" or "0 C 2pz"; by default every function.
    atoms: atom numbers, from 0; by default every real atom. With `ao`, the intersection.
    minao: the reference basis; by default def2-svp, or minao when a label names a shell.
    frozen: the number of lowest orbitals left uncorrelated, or "core".
    size: keep this many (occupied, virtual) orbitals, whatever the threshold.
    orbitals: in place of those functions, these of the mean field's own, from 0: a lattice model's sites.
    natural: add this many of the environment's leading MP2 natural virtuals, found with the fitting set `auxbasis`.
    occupation: take as the virtual orbitals the MP2 natural ones whose occupation is over this.
    """
    choose_method(settings := Settings(orbitals=orbitals, natural=natural, occupation=occupation, auxbasis=auxbasis))
    options = (ao, atoms, minao, threshold, frozen, size)
    fragment = projection.avas(mf, *options, orbitals=settings.orbitals, occupied_only=occupation is not None)
    if not natural and occupation is None:
        return fragment
    with Reference(mf, settings) as reference:
        return with_natural_virtuals(reference, fragment, settings, memory.allowed())[0]


def choose_fragment(
    reference: Reference, settings: Settings, limit: float, given: Fragment | None, held: Sequence[int] | None
) -> tuple[Fragment, NaturalOrbitals | None]:
    """With its natural orbitals, if it has any. `held` counts take the thresholds' place, but cut no degenerate set."""
    s, size = settings, settings.size or held

    def projected(size: Sequence[int] | None) -> Fragment:
        options = (s.ao, s.atoms, s.minao, s.threshold, s.frozen, size)
        return projection.avas(reference.mf, *options, orbitals=s.orbitals, occupied_only=s.occupation is not None)

    fragment = given or projected(size)
    if held and not s.size and not given:
        spectra = [
            np.asarray(weights) for own in fragment.spins for weights in (own.occ_eigenvalues, own.vir_eigenvalues)
        ]
        least = projection.DEGENERATE  # beyond the reference basis's rank the weights are zero, which makes no set
        if (whole := [uncut(x[x > least], n, least) for x, n in zip(spectra, held)]) != [*held]:
            fragment = projected(whole)
    if not s.natural and s.occupation is None:
        return fragment, None
    return with_natural_virtuals(reference, fragment, settings, limit, None if s.size else held)


def with_natural_virtuals(
    reference: Reference, source: Fragment, settings: Settings, limit: float, held: Sequence[int] | None = None
) -> tuple[Fragment, NaturalOrbitals]:
    """An open shell gains `natural` virtuals of each spin."""
    natural = natural_orbitals(problem := reference.problem(source), settings, reference.budget(limit))
    if settings.occupation is None:
        natural = replace(natural, beyond=problem.A)
        count = np.minimum(problem.sizes["v"] - problem.A, settings.natural if total(problem.I) else 0)
    elif held:
        count = natural.whole(by_spin(held[1::2]))
    else:
        count = problem.A if settings.size else natural.count_over(settings.occupation)

    def changed(own: Fragment, virtual: np.ndarray, A: int, projected: int) -> Fragment:
        rule = own.projection and replace(own.projection, size=(own.n_frag_occ, projected))
        return replace(own, vir_fragment=virtual[:, :A], vir_environment=virtual[:, A:], projection=rule)

    kept = natural.kept(count)
    spins = blocks_of(blockwise(changed, by_spin(source.spins), kept.virtual, kept.A, natural.beyond))
    return Fragment.of_spins(spins, _remarks(source, natural, count, settings.natural)), natural


def counts_of(fragment: Fragment, settings: Settings) -> tuple[int, ...]:
    """Without the virtuals that `natural` adds."""
    counts: list[int] = []
    for own in fragment.spins:
        counts += own.projection.size if own.projection and settings.natural else (own.n_frag_occ, own.n_frag_vir)
    return tuple(map(int, counts))


def rule_of(mf: scf.hf.SCF, fragment: Fragment, settings: Settings) -> tuple[Settings, list[Doubt]]:
    """The options that make a user's fragment anew when its counts are held, and any doubts about its cuts."""
    try:
        frozen, overlap = frozen_rule(mf, fragment), mf.get_ovlp()
        spins = zip(fragment.spins, spaces_of(mf))
        doubts = [doubt for own, (_, virtual) in spins for doubt in check_cuts(mf.mol, own, virtual.shape[1], overlap)]
    except NoAnalyticGradient as error:
        raise InputError(
            f"A fragment with {error.reason} cannot be carried to another geometry, which finite differences and "
            "scanners need. Make it with mpccgen.avas, or take differences of your own energies."
        ) from None
    if not (rule := fragment.projection):  # each space is all in the fragment, or all outside
        return settings.replace(frozen=frozen, size=counts_of(fragment, settings), occupation=None), doubts
    sizes = [(own.n_frag_vir, own.projection.size[1]) for own in fragment.spins if own.projection]
    added, is_natural = max(A - projected for A, projected in sizes), not any(projected for _, projected in sizes)
    virtuals = {"natural": 0, "occupation": OCCUPATION} if is_natural else {"natural": added, "occupation": None}
    return settings.replace(frozen=frozen, ao=rule.ao, atoms=rule.atoms, minao=rule.minao, **virtuals), doubts


def _remarks(source: Fragment, natural: NaturalOrbitals, count: Spun, asked: int) -> Iterator[Remark]:
    o, v, I = (natural.problem.sizes[name] for name in "ovI")
    yield from (remark for remark in source.remarks if not isinstance(remark, projection.TooFewOrbitals))
    if not total(I * (A := natural.beyond + count)) and total(o * v) and not has_one_electron(source):
        fact = f"The fragment has {_said(I)} occupied and {_said(A)} virtual orbitals, so no CCSD was done."
        yield projection.TooFewOrbitals(fact)
    elif any(blocks_of(asked > v - natural.beyond)):
        yield Doubt(f"The environment has only {_said(v - natural.beyond)} virtual orbitals for --natural to add.")
    if any(blocks_of(natural.whole(count) != count)):
        fact = f"Keeping {_said(count)} natural orbitals cuts a degenerate set, so the energy depends on an arbitrary"
        yield Doubt(f"{fact} choice.", (Remedy("Take all of the set or none of it."),))


def _said(count: Spun) -> str:
    counts = blocks_of(count)
    return " and ".join(f"{own} {spin}".strip() for own, spin in zip(counts, spin_names(len(counts))))
