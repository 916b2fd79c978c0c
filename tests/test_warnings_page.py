"""The page of warnings lists exactly the codes that the source gives."""

import ast
import re
from pathlib import Path

import hepcount as hc

PAGE = Path(__file__).parents[1] / "docs" / "reference" / "warnings.md"
CODE = re.compile(r"[a-z0-9]+(-[a-z0-9]+)*")
_KINDS = ast.Assign | ast.Call | ast.FunctionDef


def codes_in_source():
    """The texts that are passed as the `code` of a `WarningText`, or of any function that takes one."""
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in Path(hc.__file__).parent.rglob("*.py"))
    nodes = [node for tree in trees for node in ast.walk(tree) if isinstance(node, _KINDS)]
    constants = {
        node.targets[0].id: node.value
        for node in nodes
        if isinstance(node, ast.Assign) and getattr(node.targets[0], "id", "").isupper()
    }
    positions = {"WarningText": 0}
    for function in (node for node in nodes if isinstance(node, ast.FunctionDef)):
        if "code" in (names := [one.arg for one in function.args.args if one.arg not in ("self", "cls")]):
            positions[function.name] = names.index("code")
    for call in (node for node in nodes if isinstance(node, ast.Call)):
        if (position := positions.get(getattr(call.func, "id", getattr(call.func, "attr", None)))) is not None:
            for given in [
                *call.args[position : position + 1],
                *(one.value for one in call.keywords if one.arg == "code"),
            ]:
                given = constants.get(getattr(given, "id", None), given)
                choices = [given.body, given.orelse] if isinstance(given, ast.IfExp) else [given]
                yield from (one.value for one in choices if isinstance(one, ast.Constant) and CODE.fullmatch(one.value))


def test_each_code_has_one_row_in_the_order_of_its_section():
    sections = [re.findall(r"^\| `([^`]+)` \|", text, re.MULTILINE) for text in PAGE.read_text("utf-8").split("\n## ")]
    assert sorted(code for listed in sections for code in listed) == sorted(set(codes_in_source()))
    assert sections == [sorted(listed) for listed in sections]
