"""Run Zensical on the manual: `python tools/manual.py serve`, or `build --clean --strict`.

Formulas become MathML, and the site carries their font, so that they need no script and no network.
"""

import html
import re
import shutil
from importlib.resources import files
from pathlib import Path

from latex2mathml.converter import convert
from markdown import Extension, Markdown
from markdown.postprocessors import Postprocessor
from zensical.main import cli

FORMULA = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.DOTALL)
FONT = "STIXTwoMath-Regular.ttf"  # under the SIL Open Font License 1.1, as the file itself records

# Where a browser's spacing differs from TeX's: function names, / | and ∂, a minus sign, and primes.
SPACING = {
    r"<m[io]>([a-z]{2,})</m[io]>": r'<mo lspace="0.17em" rspace="0.1em">\1</mo>',
    r"<mo[^>]*>(&#x0002F;|&#x0007C;|&#x02202;)</mo>": r'<mo lspace="0" rspace="0" stretchy="false">\1</mo>',
    r"((?:&#x0003D;|&#x00028;|&#x0002C;)</mo>)<mo>(&#x02212;)": r'\1<mo form="prefix">\2',
    r"<msup>(<mi>[^<]*</mi><m[io]>&#x02032;</m[io]>)</msup>": r"<mrow>\1</mrow>",
}


def render(formula: re.Match[str]) -> str:
    tag = formula[1]
    latex = html.unescape(formula[2])
    mathml = convert(latex, display="block" if tag == "div" else "inline")
    for pattern, spaced in SPACING.items():
        mathml = re.sub(pattern, spaced, mathml)
    return f'<{tag} class="formula">{mathml}</{tag}>'


class RenderFormulas(Postprocessor):
    def run(self, text: str) -> str:
        return FORMULA.sub(render, text)


class Formulas(Extension):
    """The Markdown extension that zensical.toml names."""

    def extendMarkdown(self, md: Markdown) -> None:
        md.postprocessors.register(RenderFormulas(md), "formulas", priority=0)


if __name__ == "__main__":
    shutil.copyfile(str(files("ziamath.fonts") / FONT), Path(__file__).parents[1] / "docs/style" / FONT)
    cli()
