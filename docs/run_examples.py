"""Run the manual's examples on the real catalogues, and keep their output and pictures.

    python docs/run_examples.py [PAGE...] [--work FOLDER]

In a block marked `console`, each line that starts with `$` is run, and what it prints replaces the
lines below it. Then the page's pictures are drawn from the results, by `drawings.py`. Later pages
use the results of earlier ones, so name a `--work` folder to keep those from one call to the next.
PPL_FARADAY_DATA names the folder that the pages call DATA.
"""

import argparse
import contextlib
import io
import os
import re
import subprocess
import sys
import tempfile
import textwrap
import warnings
from pathlib import Path

import drawings
from PIL import Image

DOCS = Path(__file__).resolve().parent

#: In an order in which each finds the results that it needs.
PAGES = (
    *("fitting", "catalogues", "results", "splits", "models", "residuals", "pairs", "populations"),
    *("sigma_e", "stacks", "regions", "surveys", "mcmc", "extending", "simulating", "multiscale"),
)

_WIDTH = 96  # of a printed sentence; a table keeps its lines whole
_ROWS = 6  # that are shown of the table of surveys


def output_of(command):
    """What a command prints, with its warnings first and without its progress bars."""
    paths = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    options = {"env": os.environ | {"PATH": paths}, "capture_output": True, "text": True}
    done = subprocess.run(["bash", "-c", command], check=False, **options)
    if done.returncode:
        raise SystemExit(f"{command}\n{done.stderr}")
    said = re.findall(r"(?:Warning:|Wrote) .*", done.stderr)
    printed = re.sub(
        rf"((?:.*\+/-.*   .*\n){{{_ROWS}}})(?:.*\+/-.*   .*\n)+", r"\1…\n", done.stdout
    )
    return [
        line
        if "   " in line or "---" in line
        else textwrap.fill(line, _WIDTH, subsequent_indent="  ")
        for line in (*said, *printed.splitlines())
    ]


def renewed(block):
    commands = re.findall(r"^\$ (.*)", block[1], re.M)
    lines = [line.rstrip() for x in commands for line in (f"$ {x}", *output_of(x))]
    return "\n".join(["```console", *lines, "```"])


def save(figure, name):
    """A palette of 128 colours makes the file a third of the size."""
    figure.savefig(buffer := io.BytesIO(), dpi=min(110, 900 / figure.get_figwidth()))
    image = Image.open(buffer).convert("RGB")
    image = image.quantize(128, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE)
    image.save(DOCS / "pictures" / f"{name}.png", optimize=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", metavar="PAGE", help=f"by default all of {PAGES}")
    parser.add_argument("--work", type=Path, help="keep the results here")
    parser.add_argument("--pictures", action="store_true", help="only draw, from kept results")
    arguments = parser.parse_args()
    data = Path(os.environ["PPL_FARADAY_DATA"]).resolve()
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(arguments.work or folder):
        inputs = [DOCS.parent / "models", DOCS / "magellanic.reg"]
        for name, target in ("DATA", data), *((path.name, path) for path in inputs):
            if not Path(name).exists():
                Path(name).symlink_to(target)
        for name in arguments.pages or PAGES:
            text = (page := DOCS / f"{name}.md").read_text(encoding="utf-8")
            if not arguments.pictures:
                text = re.sub(r"^```console\n(.*?)^```", renewed, text, flags=re.M | re.S)
                page.write_text(text, encoding="utf-8")
            for picture in re.findall(r"pictures/(\w+)\.png", text):
                save(getattr(drawings, picture)(), picture)
            print(name, flush=True)


if __name__ == "__main__":
    main()
