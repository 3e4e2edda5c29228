"""The typical sizes at which a kernel's paths are ranked. The code is right at any size."""

REGIMES = {
    "valence": {"o": 30, "v": 350, "I": 29, "A": 40, "Q": 930, "L": 9},  # nearly every occupied orbital
    "local": {"o": 60, "v": 700, "I": 10, "A": 30, "Q": 1900, "L": 9},  # a few atoms of a large molecule
    "stored": {"o": 20, "v": 220, "I": 19, "A": 70, "Q": 600},  # small enough to hold all of T2
}
CORRECTIONS = {"o": 20, "v": 300, "I": 19, "A": 200, "Q": 800, "L": 9}
FRAGMENT = {"o": 15, "v": 40, "I": 15, "A": 40, "Q": 900}

# A reverse pass could prepare blocks of A^4, which a small fragment makes look cheap. At these sizes they are not, and
# in the valence regime they and I^2 v^2 are too large to store, while Q A v and o^2 A v are not.
REVERSE = {
    "valence": REGIMES["valence"] | {"A": 80},
    "local": REGIMES["local"] | {"A": 90},
    "stored": REGIMES["stored"],
}
REVERSE_LARGEST = {"valence": 30_000_000}

# A molecule of 14 heavy atoms in a triple-zeta basis, and an outer fragment: I partners, X fitting functions.
LOCAL = {"o": 40, "v": 450, "Q": 1200, "i": 1, "P": 17, "I": 34, "A": 120, "X": 500}
