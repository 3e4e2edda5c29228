"""The two cuts of the natural orbitals: where they apply, and how many orbitals to expect of one."""

from mpccgen.errors import InputError
from mpccgen.kernels.choice import Choice

from .settings import Settings

# A guess: what one valence pair keeps in a large basis, and how gradually a small basis runs out of orbitals.
COUNT_AT_1E_4, DECAY, SATURATION = 10, 0.37, 4


def check_occupations(settings: Settings, choice: Choice) -> None:
    if settings.occupation is not None and choice.fragment != "chosen":
        instead = ", or give --triples-occupation" if choice.triples_occupation is not None else ""
        raise InputError(f"--occupation chooses a fragment, and {choice.name} takes none. Leave it out{instead}.")
    if settings.occupation is not None and settings.natural:
        raise InputError("--occupation and --natural both choose the fragment's natural virtuals. Give only one.")
    if settings.triples_occupation is not None and choice.triples_occupation is None:
        raise InputError(
            f"--triples-occupation has no meaning for {choice.name}, which has no triples, and a comparison keeps "
            "all its orbitals. Leave it out, or give --method mpcc-t."
        )


def expected_count(occupation: float, pairs: float, v: int) -> int:
    """The natural virtuals over an occupation, for so many valence pairs."""
    if not (occupation and v):
        return v
    unbounded = pairs * COUNT_AT_1E_4 * (1e-4 / max(occupation, 1e-16)) ** DECAY
    return round(unbounded / (1 + (unbounded / v) ** SATURATION) ** (1 / SATURATION))
