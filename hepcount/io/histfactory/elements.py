"""HistFactory's XML as checked elements that know their line. No DTD or entity is ever fetched or expanded."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path, PureWindowsPath
from typing import NoReturn
from xml.parsers import expat

from hepcount._util.checks import suggest
from hepcount.errors import InputError, warn
from hepcount.io.conventions import LARGEST, NUMBER
from hepcount.io.text import NOT_UTF8, UNREADABLE, is_file

_HISTOGRAM = "InputFile HistoPath HistoName"
#: For each element: the attributes that it needs, those that it may have, and the elements that it may hold.
_SCHEMA = {
    "Combination": ("", "OutputFilePrefix Mode", "Function Input Measurement"),
    "Function": ("Name Expression Dependents", "", ""),
    "Input": ("", "", ""),
    "Measurement": ("Name", "Lumi LumiRelErr BinLow BinHigh Mode ExportOnly", "POI ParamSetting ConstraintTerm Asimov"),
    "POI": ("", "", ""),
    "ParamSetting": ("", "Val Const", ""),
    "ConstraintTerm": ("Type", "RelativeUncertainty", ""),
    "Asimov": ("", "Name FixParams", ""),
    "Channel": ("Name", _HISTOGRAM, "Data StatErrorConfig Sample"),
    "Data": ("", f"Name {_HISTOGRAM}", ""),
    "StatErrorConfig": ("", "RelErrorThreshold ConstraintType", ""),
    "Sample": (
        "Name HistoName",
        "InputFile HistoPath NormalizeByTheory",
        "StatError HistoSys OverallSys ShapeSys NormFactor ShapeFactor",
    ),
    "StatError": ("Activate", _HISTOGRAM, ""),
    "HistoSys": ("Name HistoNameHigh HistoNameLow", "HistoFileHigh HistoPathHigh HistoFileLow HistoPathLow", ""),
    "OverallSys": ("Name High Low", "", ""),
    "ShapeSys": ("Name HistoName", "InputFile HistoPath ConstraintType", ""),
    "NormFactor": ("Name Val High Low", "Const", ""),
    "ShapeFactor": ("Name", f"Const {_HISTOGRAM}", ""),
}
_WITH_TEXT = ("Input", "POI", "ParamSetting", "ConstraintTerm")
#: Comments, the declaration, and a DOCTYPE that only names a DTD. Without that, an unknown entity is an error.
_PASSED_OVER = re.compile(r"<!--.*?(?:-->|\Z)|<\?xml[^<>]*>|<!DOCTYPE[^<>\[]*>", re.DOTALL)
#: A relative path is sought from the folder of the XML file, and from this many folders above it.
_FOLDERS_ABOVE = 4


@dataclass(eq=False)
class XmlElement:
    tag: str
    attributes: dict[str, str]
    #: Its line, and its file if that is not the top-level one.
    where: str
    parent: XmlElement | None = None
    children: list[XmlElement] = field(default_factory=list)
    text: str = ""

    @property
    def name(self) -> str:
        return self.attributes["Name"]

    def fail(self, message: str) -> NoReturn:
        raise InputError(f"{self.where}: {message}")

    def find(self, tag: str) -> list[XmlElement]:
        return [child for child in self.children if child.tag == tag]

    def inherited(self, attribute: str) -> str:
        """Its own value, or else that of the nearest element around it that has one."""
        if attribute in self.attributes or self.parent is None:
            return self.attributes.get(attribute, "")
        return self.parent.inherited(attribute)

    def number(self, attribute: str, default: float = 0.0) -> float:
        return self.value(self.attributes[attribute], attribute) if attribute in self.attributes else default

    def value(self, word: str, what: str) -> float:
        if not NUMBER.fullmatch(word) or not abs(float(word)) < LARGEST:
            hint = "; write decimals with a point" if "," in word else ""
            self.fail(f"{what} of {self.tag} must be a finite number, not {word!r:.40}{hint}")
        return float(word)

    def choice(self, attribute: str, choices: Sequence[str]) -> str:
        """In any letter case; the first is the default."""
        word = self.attributes.get(attribute, choices[0])
        for choice in choices:
            if choice.lower() == word.lower():
                return choice
        return self.fail(f"{attribute} of {self.tag} cannot be {word!r:.40}; {suggest(word, choices)}")

    def flag(self, attribute: str, *, default: bool = False) -> bool:
        return self.choice(attribute, (str(default), str(not default))) == "True"


def parse_xml(text: str, file: str = "") -> XmlElement:
    """The outermost element. `file` goes before the line in messages."""
    parser = expat.ParserCreate()
    document = XmlElement("", {}, file)
    stack = [document]

    def where() -> str:
        return f"{file}{', ' if file else ''}line {parser.CurrentLineNumber}"

    def start(tag: str, attributes: dict[str, str]) -> None:
        element = XmlElement(tag, {key: value.strip() for key, value in attributes.items()}, where(), stack[-1])
        _check(element, stack[-1].tag)
        stack[-1].children.append(element)
        stack.append(element)

    def characters(data: str) -> None:
        if data.strip() and stack[-1].tag not in _WITH_TEXT:
            raise InputError(f"{where()}: {data.strip()!r:.40} stands outside any tag; a '<' may be missing")
        stack[-1].text += data

    def refuse_declarations(*_: object) -> None:
        raise InputError(f"{where()}: a DOCTYPE may only name its DTD, as entities are not expanded; write them out")

    parser.StartElementHandler, parser.EndElementHandler = start, lambda tag: stack.pop()
    parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = characters, refuse_declarations
    plain = _PASSED_OVER.sub(lambda match: "\n" * match[0].count("\n"), text)
    try:
        parser.Parse(plain, True)
    except expat.ExpatError as error:
        line = plain.split("\n")[error.lineno - 1]
        cause = expat.ErrorString(error.code)
        if re.search("[\u2018\u2019\u201c\u201d]", line):
            cause = "it has typographic quotes; type plain ones"
        elif cause in (expat.errors.XML_ERROR_NO_ELEMENTS, expat.errors.XML_ERROR_UNCLOSED_TOKEN):
            cause = "it ends too early, so it may be truncated, or a tag or comment is never closed"
        raise InputError(f"{where()}: not valid XML: {cause}") from None
    return document.children[0]


def _check(element: XmlElement, parent: str) -> None:
    allowed = _SCHEMA[parent][2].split() if parent else ["Combination", "Channel"]
    if element.tag not in allowed:
        place = f"a {parent} cannot hold" if parent else "HistFactory's XML does not start with"
        element.fail(f"{place} <{element.tag:.40}>; {suggest(element.tag, allowed) if allowed else 'close it with />'}")
    required, optional = (names.split() for names in _SCHEMA[element.tag][:2])
    for key, value in element.attributes.items():
        if key not in required and key not in optional:
            element.fail(f"{element.tag} has no attribute {key!r:.40}; {suggest(key, [*required, *optional])}")
        if UNREADABLE in value:
            element.fail(f"{key} {NOT_UTF8}")
    for key in required:
        if not element.attributes.get(key):
            element.fail(f"{element.tag} needs the attribute {key}")


def find_file(written: str, folder: Path, element: XmlElement) -> Path:
    """The file that an element names, where the top-level XML is in `folder`.

    ROOT takes paths from its working directory, which was the XML's folder or one above it more often than it is ours.
    """
    path = PureWindowsPath(written).as_posix()  # which takes either slash
    start = folder.resolve()
    bases = [folder, *start.parents[:_FOLDERS_ABOVE], Path()]
    # PrintXML puts "./" before an absolute path too.
    candidates = [*(base / path for base in bases), *([Path("/", path)] if written.startswith(".//") else [])]
    if found := [one for one in candidates if is_file(one)]:
        if is_file(Path(path)) and not found[0].samefile(path):
            warn(
                "two-template-files",
                f"{element.where}: {str(found[0])!r} is read, where ROOT would take {path!r} in the working directory",
            )
        return found[0]
    parts = path.split("/")
    for tail in ("/".join(parts[first:]) for first in range(1, len(parts))):
        if moved := next((base / tail for base in bases[:3] if is_file(base / tail)), None):
            warn("moved-template-file", f"{element.where}: there is no file {written!r}, so {str(moved)!r} is read")
            return moved
    return element.fail(
        f"no such file as {written!r:.200}, from the XML's folder, those above it or the working directory"
    )
