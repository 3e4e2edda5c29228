"""Formulas and reports as LaTeX documents that need only LaTeX's required packages."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import NamedTuple

from mpccgen.dsl import Definition, Expression, Index, Intermediate, Solve
from mpccgen.dsl.terms import Factor, Term
from mpccgen.report.document import Scalings, Section, printable

from .notation import Notation, Summand, folded
from .symbols import CAPITALS, GREEK, Symbols, listed, name, typeset

FACTORS_A_LINE = 9
SHORT_CELL, CHARACTERS_A_LINE = 14, 100  # a column of longer ones may be wrapped
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327", "`'^~=u.\"rHvc"))
_DIGITS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹", "0123456789")
_SPECIAL = (
    {char: rf"\{char}" for char in "#%&"}
    | {char: rf"{{\ttfamily\char{ord(char)}}}" for char in '\\{}_^~<>|"`$'}  # the text fonts lack these
    | {"-": "-{}", "'": "'{}", "\u2013": "--{}", "\u2014": "---{}", "ß": r"\ss{}", "ø": r"\o{}"}
    | {chr(0x3B1 + n): rf"$\{letter}$" for n, letter in enumerate(GREEK) if letter}
    | {chr(0x391 + GREEK.index(letter.lower())): rf"$\{letter}$" for letter in CAPITALS}
    | {char: f"$^{n}$" for n, char in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")}
    | {chr(0x2080 + n): f"$_{n}$" for n in range(10)}
)
_PREAMBLE = r"""\documentclass{article}
\usepackage[fleqn]{amsmath}
\usepackage{array,longtable}
\usepackage[margin=25mm]{geometry}
\allowdisplaybreaks
\setlength{\parindent}{0pt}"""


class Equation(NamedTuple):
    left: tuple[Term, ...]
    right: tuple[Term, ...]
    vectors: tuple[Term, ...] = ()  # whose sum multiplies the first term on the left
    heading: str = ""  # of a part, which adds to the left side
    remark: str = ""


@dataclass(frozen=True)
class Latex(Notation):
    templates: Symbols = field(default_factory=dict)
    fraction: str = r"\tfrac{{{}}}{{{}}}"
    space: str = r"\,"
    paired: str = r"P\bigl[{}\bigr]"

    def factor(self, factor: Factor) -> str:
        return typeset(factor, self.templates)

    def indices(self, indices: Sequence[Index]) -> str:
        return listed(indices)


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


def equation_of(definition: Definition) -> Equation:
    """An operator or a denominator acts on the left side. A function of one is put in words."""
    head, right = definition.head, definition.right.terms
    if definition.is_explicit or definition.divisor:
        return Equation(definition.left.terms, right, remark=definition.remark and f"Then {definition.remark}.")
    if isinstance(definition, Intermediate):
        vectors = tuple(Term(Fraction(str(weight)), (x.factor,)) for weight, x in definition.denominator)
        return Equation(definition.left.terms, right, vectors)
    assert isinstance(definition, Solve)
    vectors = tuple(Term(each.weight, (each.factor,)) for each in definition.actions if each.is_diagonal)
    left = list(definition.left.terms if vectors else ())
    for each in (each for each in definition.actions if not each.is_diagonal):
        summed = {head.indices[each.axis]: each.factor.indices[1 - each.row]}
        left.append(Term(each.weight, (each.factor, head.rename(summed))))
    left += (definition.left * definition.shift).terms if definition.is_shifted else ()
    return Equation(tuple(left), right, vectors)


def display(equation: Equation, notation: Latex) -> str:
    """On as many lines as it needs. An index on the left is not summed, however often it stands on the right."""
    left, vectors = ([Summand(term, False) for term in terms] for terms in (equation.left, equation.vectors))
    right = [Summand(term._replace(out=()), paired) for term, paired in folded(Expression(equation.right))]
    sides = notation.pieces(left), notation.pieces(right) or ["0"]
    if vectors:
        sides[0][0] = rf"({' '.join(notation.pieces(vectors))})\,{sides[0][0]}"
    sides[1][0] = (r"\mathrel{+}= " if equation.heading else "= ") + sides[1][0]
    lines, filled = [""], 0
    for count, piece in zip([*(len(x.term.factors) for x in (*left, *right)), 0], [*sides[0], *sides[1]]):
        if filled > 1 and filled + count > FACTORS_A_LINE:
            lines, filled = [*lines, r"\qquad"], 0
        lines[-1] += f" {piece}"
        filled += count
    return "\\begin{align*}\n" + " \\\\\n".join(f"&{line}" for line in lines) + "\n\\end{align*}"


def document(title: str, notes: Sequence[str], equations: Iterable[Equation], symbols: Symbols) -> str:
    """The notes are LaTeX already."""
    notation, parts = Latex(templates=symbols), [f"\\section*{{{escape(title)}}}", *notes]
    for equation in equations:
        heading = f"\\paragraph*{{{escape(equation.heading)}}} \\mbox{{}}{escape(equation.remark)}\n"
        formula = display(equation, notation)
        parts.append(heading + formula if equation.heading else f"{formula}\n{escape(equation.remark)}".strip())
    return _whole(parts)


def report(sections: Sequence[Section]) -> str:
    parts = []
    for number, section in enumerate(sections):
        parts += [f"\\{'sub' if number else ''}section*{{{escape(section.heading)}}}", *map(_prose, section.notes)]
        if section.rows:
            parts.append(_table(section))
    return _whole(parts)


def _table(section: Section) -> str:
    widths = [max(map(len, cells)) for cells in zip(section.columns, *section.rows)]
    is_long = [width > SHORT_CELL and not right for width, (_, right) in zip(widths, section.header)]
    taken = sum(width + 3 if not long else 3 for width, long in zip(widths, is_long))
    room = max(1 - taken / CHARACTERS_A_LINE, 0.3)
    wanted = max(sum(width for width, long in zip(widths, is_long) if long), room * CHARACTERS_A_LINE)
    alignments = (
        rf">{{\raggedright}}p{{{room * width / wanted:.2f}\textwidth}}" if long else "r" if right else "l"
        for width, long, (_, right) in zip(widths, is_long, section.header)
    )
    writers = [_scaling if isinstance(column, Scalings) else _prose for column in section.columns]
    header = " & ".join(map(escape, section.columns))
    rows = (" & ".join(write(cell) for write, cell in zip(writers, row)) for row in section.rows)
    return "\n".join(
        [
            rf"\begin{{longtable}}[l]{{{''.join(alignments)}}}",
            rf"\hline {header} \tabularnewline \hline \endhead",
            *(rf"{{}}{row} \tabularnewline" for row in rows),
            r"\hline \end{longtable}",
        ]
    )


def _scaling(text: str) -> str:
    """Such as "o² v⁴ + o v", and any words after a colon."""
    formula, colon, words = text.partition(":")

    def power(match: re.Match[str]) -> str:
        return name(match[1]) + (f"^{{{match[2].translate(_DIGITS)}}}" if match[2] else "")

    if not re.match(r"\w", formula):
        return escape(text)
    return "$" + re.sub(r"([A-Za-z_][A-Za-z_0-9]*)([⁰¹²³⁴⁵⁶⁷⁸⁹]*)", power, formula) + "$" + escape(colon + words)


def _prose(text: str) -> str:
    """With the powers of N as formulas."""
    pieces = re.split(r"(\bN[⁰¹²³⁴⁵⁶⁷⁸⁹]+)", text)
    return "".join(_scaling(piece) if n % 2 else escape(piece) for n, piece in enumerate(pieces))


def _whole(parts: Sequence[str]) -> str:
    return "\n\n".join([_PREAMBLE, r"\begin{document}", *parts, "\\end{document}\n"])
