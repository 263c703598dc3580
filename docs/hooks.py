"""Hooks for mkdocs: draw the pictures that pages show from `drawn/`, and typeset mathematics.

`drawn/NAME.png` comes from the page's own code if that saves it, and otherwise from
`examples/NAME.py`. Pictures are kept in `build/`, and drawn again when their script changes.
With `RARE_IS_QUICK` set, examples run with `--quick` and nothing is kept.
"""

import contextlib
import hashlib
import html
import os
import re
import sys
import tempfile
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
CODE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PICTURE = re.compile(r"\(drawn/(\w+)\.png\)")
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def _picture(name, page, cache, options):
    source, code = page, "\n".join(CODE.findall(page.read_text()))
    if f'"{name}.png"' not in code:
        source = ROOT / "examples" / f"{name}.py"
        code = source.read_text()
    folder = cache / hashlib.sha256(code.encode()).hexdigest()[:16]
    if not (folder / f"{name}.png").exists():
        folder.mkdir(parents=True, exist_ok=True)
        with contextlib.chdir(folder), mock.patch.object(sys, "argv", [str(source), *options]):
            namespace = {"__name__": "__main__", "__file__": str(source)}
            exec(compile(code, str(source), "exec"), namespace)
        plt.close("all")
    return (folder / f"{name}.png").read_bytes()


def on_files(files, config):
    plt.switch_backend("agg")
    options = ["--quick"] * ("RARE_IS_QUICK" in os.environ)
    with tempfile.TemporaryDirectory() as scratch:
        cache = Path(scratch) if options else ROOT / "build" / "drawn"
        pages = [Path(page.abs_src_path) for page in files.documentation_pages()]
        wanted = {name: page for page in pages for name in PICTURE.findall(page.read_text())}
        for name, page in wanted.items():
            content = _picture(name, page, cache, options)
            files.append(File.generated(config, f"drawn/{name}.png", content=content))
    return files


def on_page_content(content, **_):
    """MathML needs no script, so the manual also reads well offline."""

    def typeset(found):
        is_block = found[1] == "div"
        formula = convert(html.unescape(found[2]), display="block" if is_block else "inline")
        return f"<p>{formula}</p>" if is_block else formula

    return FORMULA.sub(typeset, content)
