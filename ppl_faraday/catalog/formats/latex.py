"""Tables in LaTeX, as rows of plain cells.

astropy's readers take one row of headings and leave the markup in every cell. Journals' tables have
several, and cells such as $-12.5 \\pm 1.5$, so these go on to the reader of text.
"""

import re

from ppl_faraday.catalog.values import LATEX_GROUP, plain_text
from ppl_faraday.errors import InputError

TABLE = re.compile(
    r"^[^%\n]{0,200}\\(?:begin\{(?:tabular[x*]?|longtable|deluxetable\*?)\}|startdata)", re.M
)


def latex_rows(text: str) -> list[list[list[str]]]:
    """The rows of each table in a document. A cell that spans columns is followed by blanks."""
    text, tables = re.sub(r"(?<!\\)%.*", "", text), []
    for part in text.split("\\enddata")[:-1]:
        head, _, body = part.rpartition("\\startdata")
        tablehead = re.search(rf"\\tablehead\s*({LATEX_GROUP})", head.replace("\\colhead{", "{"))
        start = head.rfind("\\tablehead")
        tables.append(
            f"{tablehead[1] if tablehead else head[start:] if start >= 0 else ''}\\\\{body}"
        )
    opening = (
        rf"\\begin\{{(?:tabular[x*]\}}\s*{LATEX_GROUP}|tabular\}}|longtable\}})"
        rf"(?:\[\w*\])?\s*{LATEX_GROUP}"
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
        span = re.search(rf"\\multicolumn\{{(\d{{1,2}})\}}\s*{LATEX_GROUP}", cell)
        cell = re.sub(
            r"\\multirow\{\d+\}\{[^{}]*\}", "", cell.replace(span[0], "") if span else cell
        )
        cells += [plain_text(f"${cell}"), *[""] * (int(span[1]) - 1 if span else 0)]
    return cells
