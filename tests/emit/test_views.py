"""Formulas, drawings and tables."""

import shutil
import subprocess
from xml.etree import ElementTree

import pytest
from mpccgen.equations import O_F, V_F, Fd, Jd, O, P, Q, V, a, b, c, ccsd, d, eps, g, g_bare, i, j, k, mpcc_t, t1, t2
from mpccgen.equations.dressing import spin_sum
from sympy import symbols

from mpccgen.dsl import Solve, Tensor, parameter, substitute
from mpccgen.emit import latex
from mpccgen.emit.costs import scaling
from mpccgen.emit.drawing import drawings, sheet
from mpccgen.emit.goldstone import lay_out
from mpccgen.emit.notation import TEXT
from mpccgen.report.document import Numbers, Scalings, Section, as_html, as_markdown, as_text
from mpccgen.workbench.show import SYMBOLS, entries

AWKWARD = r"""it's "x" <b>&amp; [bold]y[/] \input{z} $%#_^~|*`"""
SVG = "{http://www.w3.org/2000/svg}"


def test_formulas_fold_what_p_exchanges():
    assert TEXT.formula(ccsd["ring"].expression) == "P[u[i,k,a,c] g[k,c,b,j]]"
    assert TEXT.formula(P(g[a, i, b, j])) == "g[a,i,b,j] + g[b,j,a,i]"


def test_latex_marks_what_is_dressed_and_raises_particles():
    formula = latex.Latex(templates=SYMBOLS).formula
    assert formula(-ccsd["ring"].expression / 2) == r"-\tfrac{1}{2}\,P\bigl[u_{ik}^{ac}\,\widetilde{(kc|bj)}\bigr]"
    assert formula(g_bare[i, a, j, b] * t1[j, b]) == r"(ia|jb)\,t_{j}^{b}"
    (first,), own = O.indices("i1"), Tensor("g", (O, O, V, V))
    assert formula(own[i, j, a, b] * parameter("kappa")) == r"g_{ij}^{ab}\,{\kappa}"
    assert formula(Tensor("r2_bar", (O, O, V))[first, j, a]) == r"\bar{r}_{i_{1}j}^{a}"


def test_latex_puts_an_operator_on_the_left():
    x, (c,) = Tensor("x", (O, V)), V.indices("c")
    solve = Solve(x[i, a], t1[i, a], [Fd[c, a], -eps[i]], shift=2)
    written = latex.display(latex.equation_of(solve), latex.Latex(templates=SYMBOLS))
    assert r"(-\varepsilon_{i})\,x_{i}^{a} + \hat{F}_{ca}\,x_{i}^{c} + 2\,x_{i}^{a} = t_{i}^{a}" in written


def test_a_scaling_leaves_out_what_another_term_bounds():
    o, v, I, A, Q = symbols("o v I A Q")
    assert scaling(2 * o**2 * v**2 + I**2 * A * v + 4 * o * v, [O_F, V_F]) == "o² v²"
    sizes = {"v": 100, "A": 10, "I": 2, "Q": 300}
    assert scaling(A**2 * v**2 * (I**2 + Q), [O_F, V_F], sizes) == "v² A² Q + v² A² I²"


def shape(term):
    """The closed loops, and for each amplitude the particles and holes that join it to the interaction."""
    layout = lay_out(term, O, V)
    inner = [line for line in layout.lines if not line.is_open]
    joined = []
    for operator in layout.operators:
        places = {layout.places[vertex] for vertex in operator.vertices}
        if operator.is_amplitude:
            joined.append((sum(line.start in places for line in inner), sum(line.end in places for line in inner)))
    following, loops = {line.start: line.end for line in inner}, 0
    while following:
        start = place = next(iter(following))
        while place in following:
            place = following.pop(place)
        loops += place == start
    return loops, sorted(joined)


# As in the appendix of Shee et al., which draws the last of B's terms.
@pytest.mark.parametrize(
    ("name", "loops", "joined", "open_pairs"),
    [
        ("A", 2, [(1, 1), (1, 1)], 2),
        ("B", 0, [(1, 1), (1, 1)], 0),
        ("C", 0, [(1, 1), (1, 1)], 0),
        ("D", 0, [(0, 2), (2, 0)], 0),
        ("E", 0, [(1, 1), (1, 1)], 1),
        ("F", 1, [(1, 1), (1, 1)], 2),
    ],
)
def test_the_quadratic_diagrams_are_the_papers(name, loops, joined, open_pairs):
    expression = substitute(ccsd[name].expression, spin_sum)
    term = expression.terms[-1]
    assert shape(term) == (loops, joined)
    vertices = lay_out(term, O, V).places
    assert sum(set(vertex.indices) <= expression.open for vertex in vertices) == open_pairs


@pytest.mark.parametrize(
    "expression",
    [
        *(ccsd[name].expression for name in ("driver", "fock", "PHL", "C")),
        g[a, c, b, d] * g[c, i, d, j],
        Jd[Q, a, c] * Jd[Q, b, j] * t1[i, c],
        Fd[a, c] * Fd[c, i] + g[a, i, k, k] + g[a, k, k, i],
    ],
    ids=repr,
)
def test_one_line_enters_and_one_leaves_each_vertex(expression):
    for term in expression.terms:
        layout = lay_out(term, O, V)
        assert sorted(line.label.name for line in layout.lines) == sorted(x.name for x in term.uses if x != Q)
        assert len(set(layout.places.values())) == len(layout.places)
        for vertex, place in layout.places.items():
            leaving = [line.label for line in layout.lines if line.start == place]
            entering = [line.label for line in layout.lines if line.end == place]
            assert (*leaving, *entering) == vertex.indices
        for line in layout.lines:
            assert (line.end - line.start).imag * (1 if line.label.space is V else -1) >= 0


def test_a_drawing_marks_the_fragment_and_keeps_names_as_text():
    (I,), (A,) = O_F.indices("I"), V_F.indices("A")
    panels = [(AWKWARD, "\x1b\x00", drawings(Fd[k, c] * t2[I, k, A, c], O, V))]
    root = ElementTree.fromstring(sheet(AWKWARD, "", panels))
    classes = [element.get("class") for element in root.iter() if element.get("class")]
    assert sorted(classes) == ["amplitude", "fragment", "fragment", "interaction", "line", "line"]
    assert len(list(root.iter(f"{SVG}polygon"))) == 4
    assert [text for text in root.itertext() if "bold" in text] == [AWKWARD] * 3


def test_tables_keep_names_as_text():
    sections = [Section(AWKWARD, [AWKWARD], [AWKWARD, Numbers("n")], [[AWKWARD, "\x1b[31m\n"]])]
    assert as_text(sections).count(AWKWARD) == 4
    assert "\x1b" not in as_text(sections)
    assert "<b>" not in as_html(sections)
    assert as_html(sections).count("&lt;b&gt;&amp;amp;") == 5
    MarkdownIt = pytest.importorskip("markdown_it").MarkdownIt
    tokens = MarkdownIt().enable("table").parse(as_markdown(sections))
    texts = [[(child.type, child.content) for child in token.children] for token in tokens if token.children]
    assert texts.count([("text", AWKWARD)]) == 4


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("is_report", [False, True])
def test_latex_compiles_and_keeps_names_as_text(tmp_path, is_report):
    left, remark = t1[i, a].terms, "[λ Ω é ß 中 t₂ \x00"
    equations = [entry.equation for entry in entries(mpcc_t)]
    equations += [latex.Equation(left, ccsd.energy.terms, heading=AWKWARD, remark=remark), latex.Equation(left, ())]
    table = Section(AWKWARD, [AWKWARD], ["Name", Scalings("Scaling")], [[AWKWARD, "n_x² v¹⁰: in tiles"], ["[", "-"]])
    text = latex.report([table]) if is_report else latex.document(AWKWARD, [latex.escape(AWKWARD)], equations, SYMBOLS)
    (tmp_path / "page.tex").write_text(text, encoding="ascii")
    subprocess.run(["pdflatex", "-halt-on-error", "page.tex"], cwd=tmp_path, stdin=subprocess.DEVNULL, check=True)
    if shutil.which("pdftotext"):
        text = subprocess.run(["pdftotext", "page.pdf", "-"], cwd=tmp_path, capture_output=True, text=True).stdout
        assert "".join(text.split()).count(r'"x"<b>&amp;[bold]y[/]\input{z}$%#_^~|*') == 3


def test_a_closed_product_of_amplitudes_has_one_on_top():
    (term,) = (t2[i, j, a, b] * t1[i, a] * t1[j, b]).terms
    assert all(abs((line.end - line.start).imag) == 1 for line in lay_out(term, O, V).lines)
