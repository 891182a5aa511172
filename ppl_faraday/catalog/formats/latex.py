"""Tables in LaTeX, as rows of plain cells.

astropy's readers take one row of headings and leave the markup in every cell. Journals' tables have
several, and cells such as $-12.5 \\pm 1.5$, so these go on to the reader of text.
"""

import re
from typing import Any

from ppl_faraday.catalog.markup import latex_nodes, latex_text
from ppl_faraday.errors import InputError

TABLE = re.compile(
    r"^[^%\n]{0,200}\\(?:begin\{(?:tabular[x*]?|longtable|deluxetable\*?)\}|startdata)", re.M
)
_GROUP = r"\{(?:[^{}]|\{(?:[^{}]|\{[^{}]*\})*\})*\}"  # braces, nested up to three deep
_OPENING = (
    rf"\\begin\{{(?:tabular[x*]\}}\s*{_GROUP}|tabular\}}|longtable\}})(?:\[\w*\])?\s*{_GROUP}"
)


def latex_rows(text: str) -> list[list[list[str]]]:
    """The rows of each table in a document. A cell that spans columns is followed by blanks."""
    text = re.sub(r"(?<!\\)%.*|(?<=\\cmidrule)\(\w*\)", "", text)
    tables = []
    for part in text.split("\\enddata")[:-1]:
        head, _, body = part.rpartition("\\startdata")
        after = latex_nodes("".join(head.split("\\tablehead")[1:][-1:]))
        headings = next(node.nodelist for node in after if hasattr(node, "nodelist"))
        tables.append(_rows(headings) + _rows(latex_nodes(body)))
    for part in re.split(r"\\end\{(?:tabular|longtable)", text)[:-1]:
        tables += [_rows(latex_nodes(body)) for body in re.split(_OPENING, part)[1:][-1:]]
    if not tables:
        raise InputError("its LaTeX table does not end. Copy it down to \\end or \\enddata.")
    return tables


def _rows(nodes: list[Any]) -> list[list[str]]:
    rows: list[list[list[Any]]] = [[[]]]  # the nodes of each cell of each row
    spanned = 0
    for node in nodes:
        macro = getattr(node, "macroname", "")
        if macro in ("\\", "tabularnewline"):
            rows.append([[]])
            spanned = 0
        elif getattr(node, "specials_chars", "") == "&":
            rows[-1] += [[] for _ in range(1 + spanned)]
            spanned = 0
        else:
            rows[-1][-1].append(node)
        if macro == "multicolumn":
            spanned = min(int(latex_text(node.nodeargd.argnlist[1:2])), 100) - 1
    return [list(map(latex_text, row)) for row in rows]
