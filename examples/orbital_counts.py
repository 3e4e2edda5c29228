"""The orbital counts of the paper's polyacetylenes, from an SCF and AVAS for each."""

from common import MOLECULES, PAPER, checked, options, panels, parsed, save, table

import mpccgen

COUNTS = {"n_occ": "Occupied", "n_vir": "Virtual", "n_frag_occ": "Fragment occupied", "n_frag_vir": "Fragment virtual"}


def main() -> None:
    parser = options(__doc__, basis="cc-pvtz")
    parser.add_argument("--minao", default="sto-3g", help="the fragment's reference basis")
    parser.add_argument("--longest", type=int, choices=range(1, 9), default=8, help="the most C=C units")
    with parsed(parser) as args:
        units = range(1, args.longest + 1)
        settings = PAPER | {"minao": args.minao}
        chains = [checked(mpccgen.fragment(MOLECULES / f"tpa_{n}.xyz", args.basis, **settings)) for n in units]

        figure, axes = panels(1)
        for (key, name), style in zip(COUNTS.items(), ("o-", "s-", "x--", "+--")):
            axes.semilogy(units, [chain[key] for chain in chains], style, label=name)
        axes.set(xlabel="C=C units", ylabel="Orbitals", title=f"{args.basis}, {args.minao} reference")
        axes.legend()
        rows = [(f"C{2 * n}H{2 * n + 2}", *(chain[key] for key in COUNTS)) for n, chain in zip(units, chains)]
        save(args.out / "orbital_counts", figure, table(["Chain", *COUNTS.values()], rows))


if __name__ == "__main__":
    main()
