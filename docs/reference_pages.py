"""A MkDocs hook that writes out the API reference.

The pages in docs/reference name what they show, one thing to a line:

    ::: survform.api.cox.coxph                  a function, or a class with a table of its members
    ::: methods of survform.base.fit.Fit        the members of a base class, without the class
    ::: index                                   every name that the pages show

A class's table has its inherited members too, so a reader need not know its bases. Each member is
described in full only once, and the tables link to it. That is under the class that defines it, if
a page names that class, and otherwise under the first class that inherits it.
"""

import inspect
import json
import pkgutil
import re
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import survform as sf
from survform.sklearn import SurvivalEstimator

FOLDER = Path(__file__).parent / "reference"
ENTRY = re.compile(r"^::: (?P<bare>methods of )?(?P<path>survform\.\S+)$", re.MULTILINE)


@dataclass(frozen=True)
class Member:
    """A method or a property, and the class that holds its docstring."""

    owner: type
    name: str
    is_property: bool
    summary: str

    @property
    def path(self):
        return f"{self.owner.__module__}.{self.owner.__qualname__}.{self.name}"


def source_of(member):
    """The function behind a method, a property or a class method."""
    for wrapped in ("fget", "func", "__func__"):
        member = getattr(member, wrapped, member)
    return member


def is_refusal(function):
    """Whether a method exists only to say why it is not offered."""
    return function.__annotations__.get("return") == "NoReturn"


def summary_of(item):
    """The first paragraph of a docstring, fit for a cell of a table."""
    paragraph = inspect.getdoc(item).partition("\n\n")[0]
    return " ".join(paragraph.split()).replace("|", "&#124;")


def find_member(cls, name):
    """The member as users meet it, or None if it is a setting, a refusal or another library's."""
    for owner in (base for base in cls.__mro__ if name in vars(base)):
        member = vars(owner)[name]
        code = source_of(member)
        is_ours = inspect.isfunction(code) and code.__module__.startswith("survform.")
        if not is_ours or is_refusal(code):
            return None
        if code.__doc__:  # An override without a docstring has that of its base.
            is_property = isinstance(member, property | cached_property)
            return Member(owner, name, is_property, summary_of(code))
    return None


@cache
def members_of(cls):
    """A class's public members, inherited or not, in alphabetical order."""
    # `initialize` is statsmodels' hook, which users never call.
    names = [name for name in dir(cls) if not name.startswith("_") and name != "initialize"]
    return [member for name in names if (member := find_member(cls, name))]


def entries():
    """Each line of the reference that names something."""
    pages = sorted(FOLDER.glob("*.md"))
    return [entry for page in pages for entry in ENTRY.finditer(page.read_text("utf-8"))]


def shown():
    """The functions, classes and modules that have a heading, by their paths."""
    paths = [entry["path"] for entry in entries() if not entry["bare"]]
    return {path: pkgutil.resolve_name(path) for path in paths}


@cache
def homes():
    """For each member, the class under which it is described in full."""
    named = [pkgutil.resolve_name(entry["path"]) for entry in entries()]
    # The classes with the fewest ancestors come first, so that a member goes to the most general.
    classes = sorted(filter(inspect.isclass, shown().values()), key=lambda cls: len(cls.__mro__))
    home = {}
    for cls in classes:
        for member in members_of(cls):
            home.setdefault(member, member.owner if member.owner in named else cls)
    return home


def directive(path, **options):
    """The instruction to mkdocstrings to show one docstring."""
    return f"::: {path}\n    options: {json.dumps(options)}\n"


def table(heading, rows):
    """A table of links, from rows of a name, the path that it links to and a summary."""
    lines = [f"| [`{name}`][{path}] | {summary} |" for name, path, summary in rows]
    return "\n".join([f"| {heading} | description |", "|---|---|", *lines, ""]) if lines else ""


def member_tables(cls):
    members = members_of(cls)
    methods = [(m.name, m.path, m.summary) for m in members if not m.is_property]
    properties = [(m.name, m.path, m.summary) for m in members if m.is_property]
    return [table("method", methods), table("property", properties)]


def expand(entry):
    """The Markdown that one line of a page stands for."""
    item = pkgutil.resolve_name(entry["path"])
    if not inspect.isclass(item):
        return directive(entry["path"], heading_level=2)
    parts = []
    if not entry["bare"]:
        # Users never construct a result, so its constructor is not shown.
        is_constructed = item.__name__ in sf.__all__ or item is SurvivalEstimator
        options = {"merge_init_into_class": is_constructed, "show_labels": False}
        parts += [directive(entry["path"], heading_level=2, **options), *member_tables(item)]
    described_here = [member for member, home in homes().items() if home is item]
    parts += [directive(member.path, heading_level=3) for member in described_here]
    return "\n".join(parts)


def index():
    rows = [
        (path.removeprefix("survform.") if ".datasets." in path else path.rpartition(".")[2], path)
        for path in shown()
    ]
    rows.sort(key=lambda row: row[0].lower())
    return table("name", [(n, path, summary_of(pkgutil.resolve_name(path))) for n, path in rows])


def on_page_markdown(markdown, **context):
    """MkDocs calls this with the text of each page."""
    markdown = ENTRY.sub(expand, markdown)
    return re.sub(r"^::: index$", lambda line: index(), markdown, flags=re.MULTILINE)
