"""The typical sizes at which a kernel's paths are ranked. The code is right at any size."""

REGIMES = {
    "valence": {"o": 30, "v": 350, "I": 29, "A": 40, "Q": 930, "L": 9},  # nearly every occupied orbital
    "local": {"o": 60, "v": 700, "I": 10, "A": 30, "Q": 1900, "L": 9},  # a few atoms of a large molecule
    "stored": {"o": 20, "v": 220, "I": 19, "A": 70, "Q": 600},  # small enough to hold all of T2
}
CORRECTIONS = {"o": 20, "v": 300, "I": 19, "A": 200, "Q": 800, "L": 9}
FRAGMENT = {"o": 15, "v": 40, "I": 15, "A": 40, "Q": 900}

# A reverse pass could prepare blocks of A^4, which the valence regime's small fragment makes look cheap. Here they are
# too large to store, as is I^2 v^2, while Q A v and o^2 A v are not.
REVERSE, REVERSE_LARGEST = REGIMES["valence"] | {"A": 80}, 30_000_000
