"""Reads an SBML file as XML, and refuses what libsbml would misread or quietly leave out.

libsbml draws errors from nearly every real file, and so its complaints cannot decide.
"""

import codecs
import collections
import os
import re
from xml.parsers import expat

#: The largest file, in bytes, and its deepest nesting.
MAX_BYTES, _MAX_DEPTH = 20 * 2**20, 200

_DECLARATION = re.compile(r"<\?xml[^>]*\?>")
_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    b"<\0": "utf-16-le",
    b"\0<": "utf-16-be",
}
_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+")
#: Packages that say nothing of the dynamics, whatever they hold.
_INERT_PACKAGES = ("layout", "render", "groups", "fbc", "req")
#: Elements whose content says nothing of them. A definition acts only through a submodel.
_INERT = (
    *("annotation", "notes", "message", "listOfPorts", "listOfUncertainties"),
    *("listOfModelDefinitions", "listOfExternalModelDefinitions"),
)
_UNSUPPORTED = {
    "event": "an event",
    "rateRule": "a rate rule",
    "algebraicRule": "an algebraic rule",
    "submodel": "a submodel",
}
_NUMBERS = ("value", "size", "stoichiometry", "initialAmount", "initialConcentration")
_NUMBER = re.compile(r"\s*([-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|[-+]?INF|NaN)\s*", re.ASCII)
_TRUTHS = ("reversible", "fast", "hasOnlySubstanceUnits", "boundaryCondition", "constant")


class Refusal(ValueError):
    """Completes a sentence that begins with the file's name."""


def read_text(path: str | os.PathLike[str]) -> tuple[str, collections.Counter[str]]:
    """Return the file as libsbml wants it, and how often each element of the model occurs."""
    with open(os.path.expanduser(path), "rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise Refusal(f"is larger than the limit of {MAX_BYTES // 2**20} MiB.")
    text = _DECLARATION.sub("", _decoded(data).strip("\ufeff\x1a\0 \t\r\n"), count=1)
    scan, parser = _Scan(), expat.ParserCreate(namespace_separator=" ")
    parser.StartElementHandler, parser.EndElementHandler = scan.start, scan.end
    parser.CharacterDataHandler, parser.EntityDeclHandler = scan.characters, scan.entity
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise Refusal(f"is not whole XML: {error}. Unpack it if it is an archive.") from error
    return '<?xml version="1.0" encoding="UTF-8"?>' + text, scan.counts


def _decoded(data: bytes) -> str:
    declared = re.match(rb"\s*<\?xml[^>]*encoding\s*=\s*[\"']([\w-]+)", data)
    marked = [encoding for mark, encoding in _MARKS.items() if data.startswith(mark)]
    name = declared[1].decode() if declared else "utf-8"
    for encoding in marked or ["utf-8" if name.lower().startswith("utf") else name]:
        try:
            return data.decode(encoding)
        except (UnicodeError, LookupError):
            pass
    return data.decode("latin-1")  # identifiers and numbers are ASCII, so only notes can suffer


class _Scan:
    def __init__(self) -> None:
        self.counts: collections.Counter[str] = collections.Counter()
        #: For each open element, whether it is inert.
        self._open: list[bool] = []
        self._number: list[str] | None = None

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        space, _, name = tag.rpartition(" ")
        if not self._open and name != "sbml":
            raise Refusal(f"is not SBML: it begins with <{name}>, not <sbml>.")
        if len(self._open) > _MAX_DEPTH:
            raise Refusal(f"nests its elements deeper than the limit of {_MAX_DEPTH}.")
        package = found[1] if (found := _PACKAGE.fullmatch(space)) else None
        inert = any(self._open[-1:]) or name in _INERT or package in _INERT_PACKAGES
        self._open.append(inert)
        if inert:
            return
        self.counts[name] += 1
        own = {key.rpartition(" ")[2]: value for key, value in attributes.items()}
        label = own.get("id") or own.get("variable") or own.get("species") or own.get("name")
        where = f"<{name}> {label!r}" if label else f"<{name}>"
        if name in _UNSUPPORTED:
            raise Refusal(f"has {_UNSUPPORTED[name]}, {where}, which is not supported.")
        if package and not name.startswith("listOf"):
            raise Refusal(f"uses {where} of the package {package!r}, which is not supported.")
        for key, value in attributes.items():
            if key in _NUMBERS and not _NUMBER.fullmatch(value):
                raise Refusal(f'has {key}="{value}" in {where}. Write a number such as 0.5.')
            if key in _TRUTHS and value.strip() not in ("true", "false", "0", "1"):
                raise Refusal(f'has {key}="{value}" in {where}. Write "true" or "false".')
        if name == "cn":
            self._number = []
        elif name == "sep" and self._number is not None:
            self._number.append(" ")

    def characters(self, text: str) -> None:
        if self._number is not None:
            self._number.append(text)

    def end(self, tag: str) -> None:
        self._open.pop()
        if self._number is not None and tag.rpartition(" ")[2] == "cn":
            text, self._number = "".join(self._number).strip(), None
            if not text or not all(map(_NUMBER.fullmatch, text.split())):
                raise Refusal(f"has <cn>{text}</cn> in a formula. Write a number such as 0.5.")

    def entity(self, name: str, *_: object) -> None:
        raise Refusal(f"declares the XML entity {name!r}, which is not supported.")
