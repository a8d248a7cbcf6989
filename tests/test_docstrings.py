"""Every public function, class and method documents its parameters and what it returns."""

import inspect
import re

import pytest

import skbv

MODULES = [skbv, *filter(inspect.ismodule, (getattr(skbv, name) for name in skbv.__all__))]
PUBLIC = [getattr(module, name) for module in MODULES for name in module.__all__]
CLASSES = list(dict.fromkeys(filter(inspect.isclass, PUBLIC)))
# Users get these from skbv, and never make them.
NOT_MADE = (skbv.Estimate, skbv.Fit, skbv.MarginalEffects, skbv.Study, Exception)


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith("skbv")


def members(kind):
    """Each where it is first defined, which is where it is documented."""
    found = {}
    for cls in CLASSES:
        for name in dir(cls):
            owner = [base for base in cls.__mro__ if name in vars(base)][-1]
            if is_ours(owner) and not name.startswith("_") and kind(getattr(owner, name)):
                found[f"{owner.__name__}.{name}"] = getattr(owner, name)
    return found


FUNCTIONS = {f.__name__: f for f in filter(inspect.isfunction, PUBLIC)}
FUNCTIONS |= members(lambda member: inspect.isroutine(member) and is_ours(member))


def section(thing, *titles):
    pattern = rf"^(?:{'|'.join(titles)})\n-+\n(.*?)(?=^\w[\w ]*\n---|\Z)"
    return "".join(re.findall(pattern, inspect.getdoc(thing) or "", re.MULTILINE | re.DOTALL))


def documented(thing):
    heads = re.findall(
        r"^(\S[^:\n]*)", section(thing, "Parameters", "Other Parameters"), re.MULTILINE
    )
    return {name.strip("\\* ") for head in heads for name in head.split(",")}


def parameters(thing):
    return set(inspect.signature(thing).parameters) - {"self"}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_function(name):
    function = FUNCTIONS[name]
    signature = inspect.signature(function)
    catch_alls = {p.name for p in signature.parameters.values() if p.kind is p.VAR_KEYWORD}
    assert inspect.getdoc(function)
    assert parameters(function) - catch_alls <= documented(function)
    assert catch_alls or documented(function) <= parameters(function)
    if signature.return_annotation not in (None, "None"):
        assert section(function, "Returns", "Yields")


@pytest.mark.parametrize("cls", CLASSES, ids=lambda cls: cls.__name__)
def test_class(cls):
    """Parameters that it shares with a public base are described there."""
    assert not cls.__doc__.startswith(f"{cls.__name__}(")  # what a dataclass writes for itself
    if not issubclass(cls, NOT_MADE) and parameters(cls):
        assert documented(cls)
        assert documented(cls) <= parameters(cls)
        assert parameters(cls) <= set().union(*(documented(b) for b in cls.__mro__ if b in CLASSES))


def test_properties():
    properties = members(lambda member: isinstance(member, property))
    assert "Estimate.value" in properties
    assert [name for name, member in properties.items() if not member.__doc__] == []


def test_help_on_gradient_lists_what_it_takes():
    assert parameters(skbv.AdaptiveFD) - {"warm_start"} <= documented(skbv.gradient)
