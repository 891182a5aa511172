"""From typeset text, in LaTeX or Unicode, to plain characters.

Nothing that is not understood is removed: an unknown macro stays as it was written, so that the
cell is named. A superscript keeps a caret, so that 42¹ never becomes 421.
"""

import re
from functools import cache
from typing import Any

#: Typeset minus signs and spaces, as pasted from a paper.
TYPESET = str.maketrans("−–‐‑‒－\u00a0\u202f\u2009", "------   ")

_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻ᵃᵇᶜᵈᵉʰᵐˢ"
_LOWERED = str.maketrans(_RAISED, "0123456789+-abcdehms")

# The macros of journals' tables: their arguments in pylatexenc's notation, and their text.
_MACROS = [
    ("hline toprule midrule bottomrule tableline endhead endfirsthead endfoot endlastfoot", "", ""),
    ("rm bf it sc em tt mathstrut strut phn phs phd small footnotesize scriptsize", "", ""),
    ("tablenotemark tnote tablefootmark phantom hphantom vphantom phm noalign label", "{", ""),
    ("footnote caption hspace vspace cline cmidrule rowcolor cellcolor", "*[{", ""),
    ("footnotemark addlinespace", "[", ""),
    ("colhead shortstack makecell mbox", "{", "%s"),
    ("mathbf mathit mathsf mathtt boldsymbol bm", "{", "%s"),
    ("cite citet citep citealt citealp", "*[[{", "%(4)s"),
    ("multirow multicolumn", "[{{{", "%(4)s"),
    ("textsubscript", "{", "_%s"),
    ("textsuperscript", "{", "^%s"),
    ("\\ tabularnewline", "*[", " "),
    ("circ degr arcdeg degree deg", "", "°"),
    ("arcmin", "", "′"),
    ("arcsec", "", "″"),
    ("fdg farcs fs", "", "."),
    ("nodata", "", "..."),
    ("textminus", "", "-"),
    ("la", "", "≲"),
    ("ga", "", "≳"),
]


def plain_text(cell: str) -> str:
    """The text of a cell or heading without markup, and with ASCII's minus signs and spaces."""
    if "\\" in cell or "$" in cell:
        from pylatexenc.latexwalker import LatexWalkerError

        try:
            cell = latex_text(latex_nodes(re.sub(r"(?<!\\)%", r"\\%", cell)))
        except (LatexWalkerError, RecursionError):
            return cell
    if cell.isascii():
        return cell
    cell = re.sub(f"[{_RAISED}]+", lambda raised: f"^{raised[0].translate(_LOWERED)}", cell)
    return cell.translate(TYPESET)


def latex_nodes(latex: str) -> list[Any]:
    """pylatexenc's nodes of some LaTeX, whose braces and dollar signs have to be paired."""
    from pylatexenc.latexwalker import LatexWalker

    walker = LatexWalker(latex + "{}", _latex_rules()[0], tolerant_parsing=False)
    return walker.get_latex_nodes()[0]


def latex_text(nodes: list[Any]) -> str:
    """The text of some nodes, on one line."""
    text = " ".join(_latex_rules()[1].nodelist_to_text(nodes).split())
    return re.sub(r"\^ ?(?=[°′″])", "", text).translate(TYPESET)


@cache
def _latex_rules() -> tuple[Any, Any]:
    """pylatexenc's syntax and converter, with the macros of tables added."""
    from pylatexenc import latex2text, latexwalker, macrospec

    arguments, texts = [], []
    for names, taken, text in _MACROS:
        for name in names.split():
            arguments.append(macrospec.MacroSpec(name, taken))
            texts.append(latex2text.MacroTextSpec(name, text, discard=True))
    signs = [latex2text.SpecialsTextSpec("&", "&"), latex2text.SpecialsTextSpec("''", "″")]
    syntax = latexwalker.get_default_latex_context_db()
    syntax.add_context_category("tables", arguments, prepend=True)
    meanings = latex2text.get_default_latex_context_db()
    meanings.add_context_category("tables", texts, specials=signs, prepend=True)
    meanings.set_unknown_macro_spec(latex2text.MacroTextSpec("", lambda x: f"\\{x.macroname} "))
    return syntax, latex2text.LatexNodes2Text(meanings)
