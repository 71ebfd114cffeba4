"""public_api.txt pins today's API, and released/public_api.txt what must keep working for good."""

import ast
import dataclasses
import enum
import inspect
import pkgutil
import re
from importlib import import_module
from pathlib import Path

from zope.interface.interface import InterfaceClass, Method
from zope.interface.verify import verifyClass

from authd import client, embed, errors, interfaces, testing, toolkit
from authd.accounts.admin import AccountAdmin
from authd.daemon.context import SchemeContext
from authd.login.sessions import SchemeSessions
from authd.store.ledger import SchemeLedger

ROOT = Path(__file__).parent.parent
TOOLKIT = [import_module(f"authd.toolkit.{m.name}") for m in pkgutil.iter_modules(toolkit.__path__)]


def signature(function):
    parameters = [
        p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()
    ]
    return str(inspect.Signature([p for p in parameters if p.name != "self"]))


def members(thing):
    if isinstance(thing, InterfaceClass):
        for name, member in thing.namesAndDescriptions():
            yield f".{name}{member.getSignatureString() if isinstance(member, Method) else ''}"
    elif isinstance(thing, enum.EnumType):
        yield from (f".{member.name}" for member in thing)
    elif inspect.isfunction(inspect.unwrap(thing)):
        yield f".__call__{signature(thing)}"
    elif inspect.isclass(thing):
        yield from members_of_class(thing)


def members_of_class(thing):
    if dataclasses.is_dataclass(thing):
        yield from (f".{field.name}" for field in dataclasses.fields(thing))
    for base in thing.__mro__[1:]:
        if issubclass(base, Exception):
            yield f" is a {base.__name__}"
    for name, member in inspect.getmembers(thing, inspect.isfunction):
        if member.__module__.startswith("twisted"):
            continue
        if name[0] != "_" or (name in ("__init__", "__new__") and thing is not interfaces.Limits):
            yield f".{name}{signature(member)}"


def surface():
    for module in (client, embed, errors, interfaces, testing, *TOOLKIT):
        for name in module.__all__:
            yield f"{module.__name__}.{name}"
            yield from (f"{module.__name__}.{name}{m}" for m in members(getattr(module, name)))


def test_public_api_is_as_pinned():
    assert sorted(surface()) == (ROOT / "tests/public_api.txt").read_text().splitlines()


def parameters(signature):
    """Those that can be given by position, and those by keyword only, each with its default."""
    signature = re.sub(r"<[^<>]*>|\w+\([^()]*\)", lambda found: repr(found[0]), signature)
    given = ast.parse(f"def f{signature}: pass").body[0].args
    defaults = [None] * (len(given.args) - len(given.defaults)) + given.defaults
    return [
        [(arg.arg, default and ast.unparse(default)) for arg, default in zip(*pair, strict=True)]
        for pair in ((given.args, defaults), (given.kwonlyargs, given.kw_defaults))
    ]


def still_takes(new, old):
    (new_positional, new_keywords), (positional, keywords) = parameters(new), parameters(old)
    added = set(new_positional + new_keywords) - set(positional + keywords)
    return (
        new_positional[: len(positional)] == positional
        and set(keywords) <= set(new_keywords)
        and all(default is not None for _, default in added)
    )


def test_every_released_name_is_there_and_takes_what_it_took():
    today = dict(re.match(r"([^(]*)(.*)", line).groups() for line in surface())
    for line in (ROOT / "tests/released/public_api.txt").read_text().splitlines():
        name, signature = re.match(r"([^(]*)(.*)", line).groups()
        assert today[name] == signature or still_takes(today[name], signature), line
    assert not any(still_takes(new, "(a, b=1)") for new in ("(a)", "(a, b=2)", "(a, b=1, *, c)"))


def test_toolkit_has_only_what_a_built_in_scheme_uses_and_the_docs_name_each():
    schemes = "".join(path.read_text() for path in ROOT.glob("authd/schemes/**/*.py"))
    docs = (ROOT / "docs/toolkit.md").read_text()
    for name in (name for module in TOOLKIT for name in module.__all__):
        assert re.search(rf"\b{name}\b", schemes), name
        assert re.search(rf"`{name}\b", docs), name


def test_what_a_scheme_is_handed_has_every_promised_method():
    for interface, provider in (
        (interfaces.ISchemeContext, SchemeContext),
        (interfaces.IAccounts, AccountAdmin),
        (interfaces.ILedger, SchemeLedger),
        (interfaces.ISessions, SchemeSessions),
    ):
        assert verifyClass(interface, provider)


def test_docs_show_the_examples_as_they_are_and_link_to_what_exists():
    for example in ROOT.glob("examples/*/twisted/plugins/*.py"):
        assert example.read_text() in (ROOT / "docs/plugins.md").read_text()
    assert (ROOT / "examples/embedding.tac").read_text() in (ROOT / "docs/embedding.md").read_text()
    for page in (ROOT / "README.md", *ROOT.glob("docs/**/*.md")):
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            linked = page.parent / target if target else page
            assert linked.exists(), (page, target)
            headings = re.findall(r"(?m)^#+ (.*)", linked.read_text()) if anchor else [""]
            assert anchor in [re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings]
