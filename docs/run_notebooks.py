"""Run notebooks, and keep their output for the manual.

python docs/run_notebooks.py NOTEBOOK...

Progress bars and warnings are left out, since they name this machine's files. The picture of a cell
tagged `cover` becomes the README's.
"""

import base64
import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat


def run(path):
    book = nbformat.read(path, 4)
    with tempfile.TemporaryDirectory() as folder:
        nbclient.execute(book, cwd=folder, record_timing=False, coalesce_streams=True)
    book.metadata.language_info = {"name": "python", "pygments_lexer": "ipython3"}
    for cell in (cell for cell in book.cells if cell.cell_type == "code"):
        cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        if "cover" in cell.metadata.get("tags", []):
            picture = base64.b64decode(cell.outputs[-1]["data"]["image/png"])
            Path(__file__).with_name("sky.png").write_bytes(picture)
    nbformat.write(book, path)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        run(name)
