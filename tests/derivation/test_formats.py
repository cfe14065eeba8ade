"""The formats, in the programs that read them."""

import os
import re
import shutil
import subprocess
from html.parser import HTMLParser

import pytest
from gallery import CASES, derived
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from shom_model.notation.mathml import mathml, plain
from shom_model.notation.names import name_latex

ODD_NAMES = ("<b>x&y", "100%_$ \\input{a}", "größe#^~中|`*")
BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles_and_stays_on_the_page(tmp_path):
    # One run for all: the document with the odd names has the longest preamble, and takes the others' bodies.
    documents = [derived(name).latex() for name in CASES if name != "odd names"]
    declarations = {line for text in documents for line in text.splitlines() if line.startswith(r"\spell")}
    bodies = [text.partition(r"\begin{document}")[2].partition(r"\end{document}")[0] for text in documents]
    bodies.append(derived("odd names").latex(fragment=True))
    whole = derived("odd names").latex().replace(r"\end{document}", "\n".join([*bodies, r"\end{document}"]))
    whole = whole.replace(r"\begin{document}", "\n".join([*declarations, r"\begin{document}"]))
    (tmp_path / "notes.tex").write_text(whole, encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", "notes.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0, run.stdout[-1500:]
    assert not [
        width for width in re.findall(r"Overfull \\hbox \(([\d.]+)pt", run.stdout) if float(width) > 10
    ]
    assert "[U+" not in "".join(declarations)


@pytest.mark.parametrize("name", CASES)
def test_the_page_is_self_contained_and_no_command_is_left_unread(name):
    source = derived(name).html()
    assert not re.search(r"https?:|src=|href=|url\(|@import", source)
    assert "script" not in Page(source).tags
    if name != "odd names":
        assert "\\" not in source + str(derived(name))
        assert "@" not in derived(name).markdown()


def test_names_stay_text():
    derivation = derived("odd names")
    page = Page(derivation.html())
    for name in ODD_NAMES:
        assert name in page.texts
        assert name in str(derivation)
    assert "<b>x" not in derivation.html() + derivation.markdown()
    assert r"\input" not in derivation.latex() + derivation.markdown()


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.text(st.sampled_from("ab<>&%_\\{}$#^~|`'\"*[]();@!é中/ "), min_size=2, max_size=8))
def test_any_name_comes_through_unchanged(name):
    assume(not re.fullmatch(r"\\?[ab](_[\w{}\\]+)?(\^[*{}]+)?", name))  # a letter with scripts is mathematics
    formula = name_latex(name)
    assert Page(mathml(formula)).texts == [name]
    assert Page(mathml(formula)).tags == {"math", "mrow", "mi"}
    assert not re.search(r"<[a-z/]|\]\(|`|(?<!\\)[$%&#]", formula)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("V_max", r"V_{\mathrm{max}}"),
        ("V_{max}", r"V_{\mathrm{max}}"),
        ("K_m", "K_{m}"),
        (r"\theta", r"\theta"),
        (r"\hat{\beta}_{i,j}", r"\hat{\beta}_{i,j}"),
        ("sigma^2", r"\sigma^{2}"),
        ("learning_rate", r"\mathrm{learning\_rate}"),
        (r"x_\input", r"x_{\mathrm{{\backslash}input}}"),
        (r"\hat{\input}", r"\mathrm{{\backslash}hat\{{\backslash}input\}}"),
    ],
)
def test_a_letter_with_scripts_is_mathematics_and_no_other_command_is_obeyed(name, expected):
    assert name_latex(name) == expected


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        (r"\frac{a\,b}{2\,c}", "(a b)/(2 c)"),
        (r"\frac{\left(a + b\right) \left(c + d\right)}{2}", "((a + b)(c + d))/2"),
        (r"e^{2\,t} - \sqrt{1 + t^{2}}", "e^(2 t) − √(1 + t²)"),
        (r"x_{j + 1} \le -\frac{1}{2}", "x_(j+1) ≤ −1/2"),
    ],
)
def test_plain_text_keeps_the_brackets_that_matter(formula, expected):
    assert plain(formula) == expected


MEASURE = """<script>
const box = node => node.getBoundingClientRect(), all = name => [...document.querySelectorAll(name)];
document.title = [
  all("mfrac").length > 10,
  all("mfrac").every(f => box(f.children[0]).bottom <= box(f.children[1]).top + 1),
  all("math").every(m => m instanceof MathMLElement && box(m).width > 0),
  all(".display").every(d => d.scrollWidth <= d.clientWidth + 1),
  all("mi").some(m => m.textContent == "<b>x&y"),
  performance.getEntriesByType("resource").length == 0,
].join();
</script>"""


@pytest.mark.skipif(BROWSER is None, reason="needs Chromium")
def test_a_browser_typesets_the_formulas_offline(tmp_path):
    others = [
        derived(name).html().partition("<body>")[2].partition("</body>")[0]
        for name in ("logistic", "kurtosis", "huber")
    ]
    page = tmp_path / "notes.html"
    page.write_text(
        derived("odd names").html().replace("</body>", "".join([*others, MEASURE, "</body>"])), "utf-8"
    )
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update", "--window-size=1100,900"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [BROWSER, *flags, f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom", page.as_uri()]
    shown = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True).stdout
    assert re.search("<title>(.*)</title>", shown)[1] == ",".join(["true"] * 6)
