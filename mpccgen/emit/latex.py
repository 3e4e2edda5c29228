"""Named formulas as a LaTeX document that needs only amsmath."""

import unicodedata
from collections.abc import Iterable, Sequence

from mpccgen.dsl import Expression

from .document import printable
from .notation import LATEX, folded

FACTORS_A_LINE = 9
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327", "`'^~=u.\"rHvc"))
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu "
    "nu xi - pi rho - sigma tau upsilon phi chi psi omega"
)
_SPECIAL = (
    {char: rf"\{char}" for char in "#%&"}
    | {char: rf"{{\ttfamily\char{ord(char)}}}" for char in '\\{}_^~<>|"`$'}  # the text fonts lack these
    | {"-": "-{}", "'": "'{}", "\u2013": "--{}", "\u2014": "---{}", "ß": r"\ss{}", "ø": r"\o{}"}
    | {chr(0x3B1 + n): rf"$\{name}$" for n, name in enumerate(_GREEK.split()) if name != "-"}
    | {chr(0x391 + n): rf"$\{_GREEK.split()[n].title()}$" for n in (2, 3, 7, 10, 13, 15, 18, 20, 22, 23, 24)}
    | {char: f"$^{n}$" for n, char in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")}
    | {chr(0x2080 + n): f"$_{n}$" for n in range(10)}
)


def escape(text: str) -> str:
    """Text that pdflatex sets as it is. A character that its fonts lack becomes its code point."""

    def escaped(char: str) -> str:
        if char in _SPECIAL or char.isascii():
            return _SPECIAL.get(char, char)
        match list(unicodedata.normalize("NFD", char)):
            case [letter, accent] if letter.isascii() and letter.isalpha() and accent in _ACCENTS:
                return rf"\{_ACCENTS[accent]}{{{letter}}}"
        return f"(U+{ord(char):04X})"

    return "".join(map(escaped, printable(unicodedata.normalize("NFC", text))))


def display(expression: Expression) -> str:
    """A displayed formula, on as many lines as it needs."""
    summands = folded(expression)
    lines, filled = [""], 0
    for summand, piece in zip(summands, LATEX.pieces(summands)):
        if filled and filled + len(summand.term.factors) > FACTORS_A_LINE:
            lines, filled = [*lines, r"\quad"], 0
        lines[-1] += f" {piece}"
        filled += len(summand.term.factors)
    return "\\begin{align*}\n" + " \\\\\n".join(f"&{line or 0}" for line in lines) + "\n\\end{align*}"


def document(title: str, notes: Sequence[str], entries: Iterable[tuple[str, str, Expression]]) -> str:
    """Each entry is a name, a remark and a formula."""
    parts = [
        "\\documentclass{article}\n\\usepackage[fleqn]{amsmath}\n\\allowdisplaybreaks\n\\setlength{\\parindent}{0pt}",
        f"\\begin{{document}}\n\\section*{{{escape(title)}}}",
        *map(escape, notes),
        *(f"\\paragraph*{{{escape(name)}}} \\mbox{{}}{escape(remark)}\n{display(x)}" for name, remark, x in entries),
        "\\end{document}\n",
    ]
    return "\n\n".join(parts)
