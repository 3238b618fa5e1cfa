"""What MkDocs adds to the pages: the README as the home page, the API reference, and MathML."""

import html
import re
from pathlib import Path
from typing import Any

import griffe
from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[1]
# The reference has a page for each folder that defines a public name. These come first.
TITLES = {
    "_solver": "Solving",
    "_core": "Fields, constraints and results",
    "_optim": "Optimizers",
    "_sweep": "Sweeps",
    "_tuning": "Tuning",
    "_nash": "Checking an answer",
}
# The line of api.md that the list of names replaces.
LIST_MARK = "<!-- names -->"


class AsUsersSeeIt(griffe.Extension):
    """Fills in what Griffe, which reads the source without running it, would leave obscure."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        """Has examples shown as code. Griffe knows only the heading `Examples`."""
        if obj.docstring:
            obj.docstring.value = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)

    def on_function(self, *, func: griffe.Function, **_: Any) -> None:
        """Replaces a default that names a private constant by the constant's value."""
        for parameter in func.parameters:
            name = str(parameter.default)
            if name.isupper() and name in func.module.members:
                parameter.default = func.module[name].value

    def on_class_members(self, *, cls: griffe.Class, **_: Any) -> None:
        """Gives a named tuple its signature."""
        if "NamedTuple" in map(str, cls.bases):
            kind = griffe.ParameterKind.positional_or_keyword
            fields = [
                griffe.Parameter(name, annotation=field.annotation, kind=kind, default=field.value)
                for name, field in cls.members.items()
                if field.is_attribute and "property" not in field.labels
            ]
            parameters = griffe.Parameters(griffe.Parameter("self", kind=kind), *fields)
            cls.set_member("__init__", griffe.Function("__init__", parameters=parameters))


def _public_names() -> dict[str, list[Any]]:
    """Follows each `__all__`, and groups the names by their folder or public module."""
    package = griffe.load("megjax", search_paths=[ROOT])
    groups: dict[str, list[Any]] = {folder: [] for folder in TITLES}
    for member in (package[name] for name in package.exports):
        if member.is_module:
            groups[member.name] = [member[name] for name in member.exports]
        else:
            groups.setdefault(member.canonical_path.split(".")[1], []).append(member)
    return {
        group: sorted(members, key=lambda member: not member.is_function)
        for group, members in groups.items()
        if members
    }


def _title(group: str) -> str:
    if group.startswith("_"):
        return TITLES.get(group, group.lstrip("_").capitalize())
    return f"megjax.{group}"


def _reference_page(group: str, members: list[Any]) -> str:
    blocks = [f"# {_title(group)}"]
    if not group.startswith("_"):
        options = "{members: false, show_root_heading: false, show_root_toc_entry: false}"
        blocks.append(f"::: megjax.{group}\n    options: {options}")
    return "\n\n".join(blocks + [f"::: {member.path}" for member in members])


def _list_of_names(group: str, members: list[Any]) -> str:
    lines = [f"## {_title(group)}", ""]
    for member in members:
        summary = member.docstring.value.split("\n\n")[0] if member.docstring else ""
        lines.append(f"- [`{member.name}`][{member.path}]: {' '.join(summary.split())}")
    return "\n".join(lines)


def _section(config: MkDocsConfig, title: str) -> list[Any]:
    return next(entry[title] for entry in config.nav if title in entry)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Adds the generated pages, and gives every page a place in the navigation."""
    listed = re.findall(r"[\w/-]+\.md", str(config.nav))
    written = [file.src_uri for file in files.documentation_pages()]
    _section(config, "Guide").extend(page for page in written if page not in listed)

    readme = (ROOT / "README.md").read_text("utf-8")
    pages = {
        "index.md": readme.replace("](docs/", "](").replace("](LICENSE)", "](licence.md)"),
        "licence.md": "# Licence\n\n" + (ROOT / "LICENSE").read_text("utf-8"),
    }
    groups = _public_names()
    for group, members in groups.items():
        path = f"api/{group.lstrip('_')}.md"
        pages[path] = _reference_page(group, members)
        _section(config, "Reference").append(path)
    for path, text in pages.items():
        files.append(File.generated(config, path, content=text))

    index = files.src_uris["api.md"]
    names = "\n\n".join(_list_of_names(group, members) for group, members in groups.items())
    index.content_string = index.content_string.replace(LIST_MARK, names)
    return files


def on_page_content(content: str, **_: Any) -> str:
    """Turns `$...$` and `$$...$$` into MathML, which browsers draw with no script or download."""

    def render(match: re.Match) -> str:
        tag, latex = match.groups()
        mathml = convert(html.unescape(latex), display="block" if tag == "div" else "inline")
        return f'<{tag} class="arithmatex">{mathml}</{tag}>'

    pattern = r'(?s)<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>'
    return re.sub(pattern, render, content)
