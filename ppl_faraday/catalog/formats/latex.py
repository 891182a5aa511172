"""Tables in LaTeX, as rows of plain cells.

astropy's readers take one row of headings and leave the markup in every cell. Journals' tables have
several, and cells such as $-12.5 \\pm 1.5$, so these go on to the reader of text.
"""

import re

from ppl_faraday.errors import InputError

TABLE = re.compile(
    r"^[^%\n]{0,200}\\(?:begin\{(?:tabular[x*]?|longtable|deluxetable\*?)\}|startdata)", re.M
)

_GROUP = r"\{(?:[^{}]|\{(?:[^{}]|\{[^{}]*\})*\})*\}"  # nested up to three deep
_SYMBOLS = {
    **{"pm": " ± ", "sigma": "σ", "delta": "δ", "Delta": "Δ", "alpha": "α", "phi": "φ", "ell": "l"},
    **dict.fromkeys(("circ", "degr", "arcdeg", "degree", "textdegree", "deg"), "°"),
    **{"arcmin": "′", "prime": "′", "arcsec": "″", "fdg": ".", "farcs": ".", "fs": "."},
    **dict.fromkeys(("nodata", "ldots", "cdots", "dots"), "..."),
    **{"textminus": "-", "times": "×", "lesssim": "<", "gtrsim": ">", "sim": "~"},
}
_UNSEEN = re.compile(
    rf"\\(?:tablenotemark|tnote|footnote|footnotemark|tablefootmark|[hv]?phantom|[hv]space|label|"
    rf"caption|noalign|cline|cmidrule(?:\([a-z]*\))?)(?:\[[^]]*\])?\s*{_GROUP}"
)


def plain_text(cell: str) -> str:
    """Text without LaTeX's markup. A superscript keeps its caret."""
    if "\\" not in cell and "$" not in cell:
        return cell
    cell = re.sub(r"\\[,;:! ]|~", " ", _UNSEEN.sub("", cell))
    cell = re.sub(r"\\([a-zA-Z]+)", lambda macro: _SYMBOLS.get(macro[1], ""), cell)
    cell = re.sub(r"\^(?=[°′″])", "", re.sub(r"[${}\\]", "", cell))
    return " ".join(re.sub(r"^\s*--(?=\d)", "-", cell).split())


def latex_rows(text: str) -> list[list[list[str]]]:
    """The rows of each table in a document. A cell that spans columns is followed by blanks."""
    text, tables = re.sub(r"(?<!\\)%.*", "", text), []
    for part in text.split("\\enddata")[:-1]:
        head, _, body = part.rpartition("\\startdata")
        found = re.search(rf"\\tablehead\s*({_GROUP})", head.replace("\\colhead{", "{"))
        start = head.rfind("\\tablehead")
        tables.append(f"{found[1] if found else head[start:] if start >= 0 else ''}\\\\{body}")
    opening = (
        rf"\\begin\{{(?:tabular[x*]\}}\s*{_GROUP}|tabular\}}|longtable\}})(?:\[\w*\])?\s*{_GROUP}"
    )
    for part in re.split(r"\\end\{(?:tabular|longtable)", text)[:-1]:
        tables += re.split(opening, part)[1:][-1:]
    if not tables:
        raise InputError(
            "its LaTeX table does not end. Copy all of it, down to \\end or \\enddata."
        )
    rows = (re.split(r"\\\\(?:\[[^]]*\])?|\\tabularnewline", table) for table in tables)
    return [[_cells(row) for row in table] for table in rows]


def _cells(row: str) -> list[str]:
    cells = []
    for cell in re.split(r"(?<!\\)&", row):
        span = re.search(rf"\\multicolumn\{{(\d{{1,2}})\}}\s*{_GROUP}", cell)
        cell = re.sub(
            r"\\multirow\{\d+\}\{[^{}]*\}", "", cell.replace(span[0], "") if span else cell
        )
        cells += [plain_text(f"${cell}"), *[""] * (int(span[1]) - 1 if span else 0)]
    return cells
