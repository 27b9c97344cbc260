"""Making sense of a source: HTML, Markdown, tables and JSON."""

import csv
import io
import math
import re
from collections import Counter
from contextlib import suppress
from typing import Any
from urllib.parse import urljoin

from tapeseal.cassette.values import Json, parse
from tapeseal.runtime.builtin.sources import Source
from tapeseal.tape.paths import parse_path, selected

MOST_ITEMS = 100
_BLOCKS = [
    "p",
    "div",
    "li",
    "tr",
    "br",
    "h1",
    "h2",
    "h3",
    "h4",
    "h5",
    "h6",
    "pre",
    "section",
    "article",
    "blockquote",
    "dd",
    "dt",
]
_WORD = re.compile(r"\w+")
_PASSAGE = 600


def is_html(source: Source) -> bool:
    return "html" in source.type


def _soup(source: Source) -> Any:
    from bs4 import BeautifulSoup

    # Given bytes, it reads the page's own declaration of its encoding.
    soup = BeautifulSoup(source.data, "html.parser", from_encoding=source.charset)
    for hidden in soup(["script", "style", "template", "noscript"]):
        hidden.decompose()
    return soup


def _text_of(element: Any) -> str:
    for block in element(_BLOCKS):
        block.insert_before("\ue000")
        block.append("\ue000")
    for cell in element(["td", "th"]):
        cell.append(" ")
    return "\n\n".join(filter(None, (" ".join(block.split()) for block in element.get_text().split("\ue000"))))


def readable(source: Source) -> str:
    if not is_html(source):
        return source.text()
    soup = _soup(source)
    for around in soup(["head", "title", "nav", "footer", "aside"]):
        around.decompose()
    return _text_of(soup.find("main") or soup)


def part_of(source: Source, selector: str) -> Any:
    if not is_html(source):
        return at_path(json_of(source), selector)
    from soupsieve import SelectorSyntaxError

    try:
        return [_text_of(element) for element in _soup(source).select(selector, limit=MOST_ITEMS)]
    except SelectorSyntaxError:
        raise ValueError(f"{selector!r} is not a CSS selector") from None


def json_of(source: Source) -> Any:
    try:
        return parse(source.text())
    except ValueError as error:
        raise ValueError(f"it is {source.type} and not valid JSON ({error})") from None


def at_path(value: Any, path: str) -> Any:
    """One value, or a list of them where the path has a wildcard."""
    steps = () if path == "$" else parse_path(path)
    found = selected(value, steps)
    if any(deep or name is None for deep, name in steps):
        return found
    if not found:
        raise LookupError(f"there is nothing at {path}")
    return found[0]


def reshaped(template: Any, value: Any) -> Any:
    if isinstance(template, dict) and "$each" in template:
        items = at_path(value, str(template["$each"]))
        inner = {key: item for key, item in template.items() if key != "$each"}
        return [reshaped(inner, item) for item in (items if isinstance(items, list) else [items])]
    if isinstance(template, dict):
        return {key: reshaped(item, value) for key, item in template.items()}
    if isinstance(template, list):
        return [reshaped(item, value) for item in template]
    if isinstance(template, str) and re.match(r"\$($|[.\[])", template):
        with suppress(LookupError):
            return at_path(value, template)
        return None
    return template


def outline(source: Source) -> Json:
    if is_html(source):
        soup = _soup(source)
        title = soup.title and " ".join(soup.title.get_text().split())
        headings = [(int(tag.name[1]), tag.get_text()) for tag in soup(re.compile("^h[1-6]$"), limit=MOST_ITEMS)]
        links = [(tag.get_text(), tag["href"]) for tag in soup("a", href=True, limit=MOST_ITEMS)]
    else:
        text, title = re.sub(r"(?ms)^```.*?^```", "", source.text()), None
        headings = [(len(marks), words) for marks, words in re.findall(r"(?m)^(#{1,6}) +(.+)", text)[:MOST_ITEMS]]
        links = re.findall(r"\[([^\[\]]{0,200})\]\(([^()\s]{1,2000})\)", text)[:MOST_ITEMS]
    return {
        "title": title or next((" ".join(words.split()) for _, words in headings), None),
        "headings": [{"level": level, "text": " ".join(words.split())} for level, words in headings],
        "links": [{"text": " ".join(words.split()), "url": urljoin(source.url or "", url)} for words, url in links],
    }


def structure(source: Source) -> Json:
    if is_html(source):
        table = _soup(source).find("table")
        rows = (
            [[" ".join(cell.get_text().split()) for cell in row(["th", "td"])] for row in table("tr")] if table else []
        )
    elif "json" in source.type or source.text().lstrip()[:1] in ("{", "["):
        return {"kind": "json", "structure": _json_structure([json_of(source)], 0)}
    else:
        text = source.text()
        lines = [line for line in text[:65536].splitlines() if line.strip()][:20]
        delimiter = max(
            ",;\t|", key=lambda mark: sum(mark in line for line in lines) * 1000 + "".join(lines[:1]).count(mark)
        )
        rows = list(csv.reader(io.StringIO(text, newline=""), delimiter=delimiter))
    rows = [row for row in rows if any(cell.strip() for cell in row)]
    if not rows:
        raise ValueError("it holds no table and no JSON")
    # A title may stand above the header.
    width = Counter(map(len, rows)).most_common(1)[0][0]
    wide = [at for at, row in enumerate(rows) if len(row) >= width]
    # A spreadsheet pads a title with empty cells.
    first = next((at for at in wide if width < 3 or any(rows[at][1:])), wide[0])
    header, body = rows[first], rows[first + 1 :]
    columns = [
        {"name": name.strip(), "type": _column_type([row[at] for row in body if at < len(row)])}
        for at, name in enumerate(header[:MOST_ITEMS])
    ]
    return {"kind": "table", "rows": len(body), "columns": columns, "sample": [row[:MOST_ITEMS] for row in body[:3]]}


def _column_type(cells: list[str]) -> str:
    filled = [cell.strip() for cell in cells if cell.strip()]
    patterns = {
        "integer": r"-?\d+",
        "number": r"-?\d*\.?\d+([eE][-+]?\d+)?",
        "date": r"\d{4}-\d\d-\d\d.*",
        "boolean": "(?i)true|false",
    }
    return (
        next(
            (name for name, pattern in patterns.items() if all(re.fullmatch(pattern, cell) for cell in filled)), "text"
        )
        if filled
        else "empty"
    )


def _json_structure(values: list[Any], depth: int) -> Any:
    objects, lists = ([value for value in values if isinstance(value, kind)] for kind in (dict, list))
    if objects and depth < 6:
        keys = list(dict.fromkeys(key for item in objects for key in item))[:MOST_ITEMS]
        return {key: _json_structure([item[key] for item in objects if key in item], depth + 1) for key in keys}
    if lists and depth < 6:
        items = [item for one in lists for item in one]
        return {"$items": len(items), "$each": _json_structure(items, depth + 1)}
    names = {str: "text", bool: "boolean", int: "integer", float: "number", dict: "object", list: "list"}
    return " or ".join(sorted({names.get(type(value), "null") for value in values})) or "nothing"


def passages(text: str, query: str, limit: int) -> list[str]:
    """Those that hold the query's rarest words first."""
    paragraphs = (" ".join(paragraph.split()) for paragraph in re.split(r"\n[ \t\r]*\n", text))
    pieces = [
        piece.strip()
        for paragraph in paragraphs
        for piece in re.findall(rf".{{1,{_PASSAGE}}}(?: |$)|.{{{_PASSAGE}}}", paragraph)
    ]
    wanted = set(_WORD.findall(query.casefold()))
    # Scripts without spaces have no words to split off, so those are looked for as they stand.
    held = [
        wanted.intersection(_WORD.findall(folded)) | {word for word in wanted if not word.isascii() and word in folded}
        for folded in map(str.casefold, pieces)
    ]
    frequency = Counter(word for words in held for word in words)
    scores = [sum(math.log(1 + len(pieces) / frequency[word]) for word in sorted(words)) for words in held]
    return [pieces[at] for at in sorted(range(len(pieces)), key=lambda at: -scores[at])[:limit] if scores[at]]
