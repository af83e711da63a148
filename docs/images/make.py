"""Remake the manual's figures from its own examples: `python docs/images/make.py [page.md ...]`.

An image that directly follows a Python block shows the figure that the block's last line returns.
"""

import ast
import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

import matplotlib
from PIL import Image

IMAGES = Path(__file__).resolve().parent
EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n!\[[^\]]*\]\((?:docs/)?images/([^)]+)\))?", re.M | re.S)


def save(figure, name):
    """With a palette, which makes the file a third of the size."""
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=100)
    Image.open(content).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(IMAGES / name, optimize=True)
    print(name)


def remake(page):
    examples = EXAMPLE.findall(page.read_text(encoding="utf-8"))
    if not any(image for _, image in examples):
        return
    names = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for source, image in examples:
            block = ast.parse(source)
            last = block.body.pop() if image else None
            exec(compile(block, page.name, "exec"), names)
            if last is not None:
                save(eval(compile(ast.Expression(last.value), page.name, "eval"), names), image)


if __name__ == "__main__":
    matplotlib.use("agg")
    for page in map(Path, sys.argv[1:] or [IMAGES.parents[1] / "README.md", *sorted(IMAGES.parent.glob("*.md"))]):
        remake(page)
