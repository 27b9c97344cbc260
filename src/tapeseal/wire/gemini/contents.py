"""Contents and their parts, read and written."""

import re
from itertools import groupby
from typing import Any

from tapeseal.types import Block, Message, ToolCall
from tapeseal.wire.loose import Json, dumps, given, is_json, loads, obj, objs, own, rest, text, tool_call
from tapeseal.wire.parts import Part, Text, assemble, role_of, vendor_block
from tapeseal.wire.writing import Writing

NAME = "gemini"
# Google's documented stand-in for a call that another model made. Gemini 3 refuses a call without a signature.
_NO_SIGNATURE = "skip_thought_signature_validator"
_URL_SAFE = str.maketrans("-_", "+/")


def camel(fields: Any) -> Json:
    """The API takes both spellings of every field."""
    return {re.sub(r"_([a-z])", lambda match: match[1].upper(), key): value for key, value in obj(fields).items()}


def read_parts(parts: Any) -> list[Part]:
    return [_read_part(camel(part)) for part in objs(parts) if part]


def _read_part(part: Json) -> Part:
    if isinstance(part.get("text"), str):
        if part.get("thought"):
            return Block(kind="reasoning", text=part["text"], extra={NAME: rest(part, "text")})
        return Text(part["text"], rest(part, "text", "thought"))
    if call := obj(part.get("functionCall")):
        return tool_call(call.get("id"), call.get("name"), call.get("args"), own(NAME, rest(part, "functionCall")))
    if source := camel(part.get("inlineData") or part.get("fileData")):
        return Block(
            kind="media",
            media_type=text(source.get("mimeType")) or None,
            data=text(source.get("data")).translate(_URL_SAFE) or None,
            url=text(source.get("fileUri")) or None,
            extra=own(NAME, rest(part, "inlineData", "fileData")),
        )
    return vendor_block(NAME, part)


def read_contents(system: Any, contents: Any) -> list[Message]:
    instructions = [Text(system, {})] if isinstance(system, str) else read_parts(obj(system).get("parts"))
    messages = [assemble(NAME, "system", [part]) for part in instructions]
    for content in objs(contents):
        role = "assistant" if role_of(content.get("role")) == "assistant" else "user"
        for are_results, run in groupby(
            map(camel, objs(content.get("parts"))), key=lambda part: bool(part.get("functionResponse"))
        ):
            messages += map(_read_result, run) if are_results else [assemble(NAME, role, read_parts(list(run)))]  # type: ignore[arg-type]
    return messages


def _read_result(part: Json) -> Message:
    result = obj(part["functionResponse"])
    response = obj(result.get("response"))
    # Clients wrap a plain text in an object of one field, each under another name.
    key, value = next(iter(response.items())) if len(response) == 1 else ("", None)
    wrapped = isinstance(value, str) and key in ("result", "output", "return_value", "content", "error")
    parts = [Text(text(value) if wrapped else dumps(response), {}), *read_parts(result.get("parts"))]
    return assemble(
        NAME,
        "tool",
        parts,
        {"$wrapper": key} if wrapped else {},
        tool_call_id=text(result.get("id")) or None,
        name=text(result.get("name")) or None,
        is_error=wrapped and key == "error",
    )


def write_contents(writing: Writing) -> tuple[list[Json], list[Json]]:
    """The system instruction's parts, and the contents. One turn's results must share one content."""
    system: list[Json] = []
    contents: list[Json] = []
    after_result = False
    for message in writing.messages:
        parts = [_write_part(writing, part) for part in writing.parts(message)]
        writing.fields(message)
        if message.role == "system":
            if contents:
                writing.lose("the place of a system message in the middle of the conversation")
            system += parts
            continue
        if message.role == "tool":
            parts = [_write_result(writing, message, [part for part in parts if "text" not in part])]
        elif (call := next((part for part in parts if "functionCall" in part), None)) and _checks_signatures(writing):
            call.setdefault("thoughtSignature", _NO_SIGNATURE)
        if after_result and message.role == "tool":
            contents[-1]["parts"] += parts
        elif parts:
            contents.append({"role": "model" if message.role == "assistant" else "user", "parts": parts})
        else:
            writing.lose(f"an empty message of the {message.role}")
        after_result = message.role == "tool"
    return system, contents


def _checks_signatures(writing: Writing) -> bool:
    return not re.search(r"gemini-[12]\.|gemma", writing.request.model or "")


def _write_result(writing: Writing, message: Message, media: list[Json]) -> Json:
    wrapper = writing.note(message, "$wrapper") or ("error" if message.is_error else None)
    is_object = not wrapper and is_json(message.content)
    response = loads(message.content) if is_object else {wrapper or "result": message.content}
    return {
        "functionResponse": given(id=message.tool_call_id or None, name=message.name, parts=media)
        | {"response": response}
    }


def _write_part(writing: Writing, part: Part) -> Json:
    if isinstance(part, Text):
        return {"text": part.text, **part.fields}
    if isinstance(part, ToolCall):
        written = {
            "functionCall": given(id=part.id or None) | {"name": part.name, "args": writing.arguments_object(part)}
        }
    elif part.kind == "media":
        source = given(
            mimeType=None if "*" in (part.media_type or "") else part.media_type, data=part.data, fileUri=part.url
        )
        written = {"fileData" if part.url else "inlineData": source}
    else:
        written = given(text=part.text)
    return written | writing.fields(part)
