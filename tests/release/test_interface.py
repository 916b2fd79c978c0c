"""Every call that a release took is still taken, and means the same. The files `interface-*.txt` never change."""

import ast
import inspect
from inspect import Parameter
from pathlib import Path

import pytest
from public_surface import surface

RELEASES = sorted(Path(__file__).parent.glob("interface-*.txt"))
POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
VARIADIC = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)


def parse(text):
    """The arguments of a signature such as "(a, b=1, *, c=None)"."""
    given = ast.parse(f"def f{text}: ...").body[0].args

    def parameters(names, defaults, kind):
        values = [Parameter.empty if one is None else ast.literal_eval(one) for one in defaults]
        values = [Parameter.empty] * (len(names) - len(values)) + values
        return [Parameter(one.arg, kind, default=value) for one, value in zip(names, values, strict=True) if one]

    return [
        *parameters(given.args, given.defaults, Parameter.POSITIONAL_OR_KEYWORD),
        *parameters([given.vararg], [], Parameter.VAR_POSITIONAL),
        *parameters(given.kwonlyargs, given.kw_defaults, Parameter.KEYWORD_ONLY),
        *parameters([given.kwarg], [], Parameter.VAR_KEYWORD),
    ]


def breaks(old, new):
    """How a call of the old arguments could fail with the new ones, or change its meaning."""
    by_name, kinds = {one.name: one for one in new}, {one.kind for one in new}
    before, after = ([one.name for one in each if one.kind in POSITIONAL] for each in (old, new))
    if after[: len(before)] != before or (Parameter.VAR_POSITIONAL in {one.kind for one in old} and after != before):
        yield "the positional arguments differ"
    for one in old:
        if one.kind in VARIADIC:
            if one.kind not in kinds:
                yield f"{one} is gone"
        elif one.name not in by_name:
            yield f"{one.name} is gone"
        elif one.default is not one.empty and by_name[one.name].default != one.default:
            yield f"{one} has become {by_name[one.name]}"
    known = {one.name for one in old}
    for one in new:
        if one.name not in known and one.kind not in VARIADIC and one.default is one.empty:
            yield f"{one.name} is new and has no default"


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_every_released_name_and_argument_is_still_there(release):
    today, found = surface(), []
    for line in release.read_text().splitlines():
        name, bracket, rest = line.partition("(")
        if name not in today:
            found.append(f"{name} is gone")
        elif (today[name] is None) != (not bracket):
            found.append(f"{name} is called in one and not in the other")
        elif bracket:
            found += [f"{name}: {one}" for one in breaks(parse(bracket + rest), today[name])]
    assert found == []


@pytest.mark.parametrize(
    ("new", "is_break"),
    [
        (lambda a, b=1, d=0, *, c=2, e=3: None, False),
        (lambda a=0, b=1, c=2: None, False),
        (lambda b=1, a=0, *, c=2: None, True),
        (lambda a, *, b=1, c=2: None, True),
        (lambda a, b=2, *, c=2: None, True),
        (lambda a, b=1: None, True),
        (lambda a, b=1, *, c=2, d: None, True),
    ],
)
def test_what_counts_as_a_break(new, is_break):
    assert any(breaks(parse("(a, b=1, *, c=2)"), list(inspect.signature(new).parameters.values()))) == is_break
