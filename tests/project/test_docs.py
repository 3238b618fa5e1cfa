"""The code in the README, the docs and the docstrings runs, and the pages match the package."""

import ast
import doctest
import enum
import html
import importlib
import inspect
import math
import pkgutil
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import megjax

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
MODULES = [
    importlib.import_module(found.name)
    for found in pkgutil.walk_packages(megjax.__path__, "megjax.")
]


def read(page):
    return page.read_text("utf-8")


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", read(page), re.M | re.S)


def docstrings(module):
    """Reads them from the source, because `doctest` skips classes that name another module."""
    kinds = ast.Module | ast.ClassDef | ast.FunctionDef
    nodes = [n for n in ast.walk(ast.parse(inspect.getsource(module))) if isinstance(n, kinds)]
    return list(filter(None, map(ast.get_docstring, nodes)))


@pytest.fixture
def as_a_user(tmp_path, monkeypatch):
    """JAX's default settings, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"):
        yield


def needs_nnx(text):
    return "import nnx" in text


def run_blocks(page, wanted):
    """The pages carry their own assertions, and a `ConvergenceWarning` is an error here."""
    namespace = {"__name__": "__main__"}
    for number, block in enumerate(blocks(page), 1):
        if wanted(number, block):
            exec(compile(block, f"block {number} of {page.name}", "exec"), namespace)


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page, as_a_user):
    run_blocks(page, lambda _, block: not needs_nnx(block))


@pytest.mark.parametrize("page", [p for p in PAGES if needs_nnx(read(p))], ids=lambda p: p.name)
def test_the_nnx_code_of_a_page_runs(page, nnx, as_a_user):
    last = max(number for number, block in enumerate(blocks(page), 1) if needs_nnx(block))
    run_blocks(page, lambda number, _: number <= last)


@pytest.mark.parametrize(
    "module", [m for m in MODULES if ">>>" in inspect.getsource(m)], ids=lambda m: m.__name__
)
def test_the_examples_in_docstrings(module, as_a_user):
    """Each starts with no names, as when a reader pastes it."""
    runner = doctest.DocTestRunner(verbose=False)
    for text in docstrings(module):
        runner.run(doctest.DocTestParser().get_doctest(text, {}, module.__name__, "", 0))
    assert runner.tries and not runner.failures


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", read(page)):
        target = page.parent / path if path else page
        assert target.is_file()
        if anchor:
            headings = re.findall(r"^#+ (.*)", read(target), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def build_site(folder, pages):
    """Builds a copy of the site with further pages, and returns the finished process."""
    for name in ("docs", "megjax"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("mkdocs.yml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder)
    for name, text in pages.items():
        (folder / "docs" / name).write_text(text, "utf-8")
    command = [sys.executable, "-m", "mkdocs", "build", "--site-dir", "site"]
    return subprocess.run(command, cwd=folder, capture_output=True, encoding="utf-8")


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    page = "# New\n\nIf $a < b$:\n\n$$\\frac{a}{b}$$\n\n`$HOME$`, for $5 or $6.\n"
    process = build_site(folder, {"new.md": page})
    assert process.returncode == 0, process.stderr
    return folder / "site"


def public_names(module=megjax):
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from public_names(value)
        else:
            yield f"{module.__name__}.{name}", value


def test_the_api_reference_has_every_name_with_its_signature(site):
    reference, index = "".join(map(read, site.glob("api/*.html"))), read(site / "api.html")
    for path, value in public_names():
        assert f'#{path}"' in index
        entry = re.search(rf'<h2 id="{re.escape(path)}".*?class="doc doc-contents', reference, re.S)
        assert entry, path
        if inspect.isclass(value) and issubclass(value, enum.Enum | Warning):
            continue
        code = re.search("</h2>.*?<code>(.*)</code>", entry[0], re.S)
        assert code, path
        written = html.unescape(re.sub(r"<[^>]*>", "", code[1]))
        shown = {"np": np, "jnp": jax.numpy, "math": math}
        exec(f"def {written.strip()}: ...", shown)
        parameters = inspect.signature(value).parameters.values()
        bare = [parameter.replace(annotation=parameter.empty) for parameter in parameters]
        assert str(inspect.signature(shown[value.__name__])) == str(inspect.Signature(bare))


def test_every_public_name_has_an_example_that_is_run():
    run = {inspect.cleandoc(text) for module in MODULES for text in docstrings(module)}
    texts = {path: inspect.cleandoc(value.__doc__ or "") for path, value in public_names()}
    assert [path for path, text in texts.items() if ">>>" not in text or text not in run] == []


def test_the_version_is_the_same_everywhere():
    assert f"\nversion: {megjax.__version__}\n" in read(ROOT / "CITATION.cff")
    assert re.search(r"(?m)^## (.*)", read(ROOT / "docs/changelog.md"))[1] == megjax.__version__


def test_no_python_block_escapes_the_tests():
    """A block is run only if its fence says `python` and is not indented."""
    for page in PAGES:
        fences = re.findall(r"(?m)^[ \t>]*```.*", read(page))
        assert set(fences[::2]) <= {"```python", "```sh", "```text"}, page


def test_the_site_loads_nothing_from_the_network(site):
    remote = r"""(?:\bsrc=|<link[^>]*href=|url\(|@import )["']?(?:https?:)?//[^"')]*"""
    files = [*site.rglob("*.html"), *site.rglob("*.css")]
    assert len(files) > len(PAGES)
    assert [found for file in files for found in re.findall(remote, read(file))] == []


def test_a_new_page_is_listed_searchable_and_has_its_mathematics_rendered(site):
    page = read(site / "new.html")
    assert re.findall(r'<math [^>]*display="(\w+)"', page) == ["inline", "block"]
    assert "<mfrac>" in page and "<code>$HOME$</code>, for $5 or $6." in page
    assert 'href="new.html"' in read(site / "index.html")
    assert '"new.html"' in read(site / "search/search_index.json")


@pytest.mark.parametrize("target", ["absent.md", "api.md#absent"])
def test_a_broken_link_fails_the_build(target, tmp_path):
    process = build_site(tmp_path, {"new.md": f"[a link]({target})"})
    assert process.returncode != 0 and target in process.stderr


@pytest.mark.parametrize(("module", "page"), [("theory",) * 2, ("games",) * 2, ("plot", "plots")])
def test_each_module_has_a_page_with_all_its_names(module, page):
    text = read(ROOT / f"docs/{page}.md")
    assert [n for n in getattr(megjax, module).__all__ if not re.search(rf"[`.]{n}\b", text)] == []


def test_importing_changes_no_setting_and_loads_no_extra():
    program = """
import sys, jax, optax
before = dict(jax.config.values)
import megjax
assert jax.config.values == before
assert not {"matplotlib", "sklearn", "lineax"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # This fails once a device has been touched.
assert len(jax.devices("cpu")) == 3
"""
    assert subprocess.call([sys.executable, "-c", program], cwd=ROOT) == 0
