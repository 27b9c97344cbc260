"""A neutral request as a Responses request."""

from typing import Any

from tapeseal.types import Block, Message, Request, ToolCall, ToolSpec
from tapeseal.wire import fields, media
from tapeseal.wire.calls import arguments_text, is_free_text, linked, openai_id_form
from tapeseal.wire.draft import Draft
from tapeseal.wire.openai_responses.read import PARAGRAPH, SAMPLING
from tapeseal.wire.pieces import Text, pieces_of
from tapeseal.wire.values import Json, filled, merged, obj, present, string


def write_request(request: Request, draft: Draft, stream: bool) -> tuple[str, Json]:
    rest = draft.rest(request)
    messages = linked(request, openai_id_form(request.model, 64))
    instructions = messages.pop(0).content if messages and draft.hint(messages[0], "_instructions") else None
    custom = {call.id for message in messages for call in message.tool_calls if is_free_text(call)}
    items = [item for message in messages for item in _items(message, custom, draft)]
    tools = fields.all_tools([_tool(tool, draft) for tool in request.tools], rest)
    choice = fields.write_openai_choice(fields.usable_choice(request, tools, draft), "name")
    body = {
        "model": request.model,
        "instructions": instructions,
        "input": items,
        **filled({"tools": tools, "tool_choice": choice}),
        **fields.write_openai_schema(request.response_schema, rest, "text.format"),
        **SAMPLING.write(request, draft),
        "stream": stream or None,
    }
    if not stream:
        rest.pop("stream_options", None)
    return "/responses", present(merged(body, rest))


def _tool(tool: ToolSpec, draft: Draft) -> Json:
    wire = {"type": "function", **fields.write_function(tool), "parameters": tool.parameters or None}
    return draft.dress(tool, wire | {"strict": None if draft.hint(tool, "_server_strict") else False})


def _items(message: Message, custom_calls: set[str], draft: Draft) -> list[Json]:
    draft.unsupported(message)
    if message.role == "assistant":
        draft.rest(message)
        return _output(message, draft)
    if draft.hint(message, "_bare"):
        return [draft.rest(block) for block in message.blocks]
    content = _input_content(message, draft)
    if message.role != "tool":
        return [draft.dress(message, {"role": message.role, "content": content})]
    kind = "custom_tool_call_output" if message.tool_call_id in custom_calls else "function_call_output"
    return [draft.dress(message, {"type": kind, "call_id": message.tool_call_id or "", "output": content})]


def _input_content(message: Message, draft: Draft) -> Any:
    parts = []
    for piece in pieces_of(message):
        if isinstance(piece, Text):
            parts.append(draft.dress(piece, {"type": "input_text", "text": piece.text}))
        elif isinstance(piece, Block) and piece.kind == "vendor" and draft.owns(piece):
            parts.append(draft.rest(piece))
        elif isinstance(piece, Block) and piece.kind == "media" and (part := _media(piece, draft)):
            parts.append(draft.dress(piece, part))
        else:
            draft.drop(piece, message.role)
    return fields.shortest(parts) or ""


def _media(block: Block, draft: Draft) -> Json | None:
    url, as_file = media.to_url(block), draft.hint(block, "_file")
    if url is None:
        return None
    if not as_file and (media.is_image(block) or block.media_type == media.ANY_IMAGE):
        return {"type": "input_image", "image_url": url, "detail": "auto"}
    if not as_file and media.type_of(block) != media.PDF:
        return None
    if block.data is None:
        return {"type": "input_file", "file_url": url}
    return {"type": "input_file", "file_data": url, **({} if as_file else {"filename": "document.pdf"})}


def _output(message: Message, draft: Draft) -> list[Json]:
    items: list[Json] = []
    current: Json | None = None
    for piece in pieces_of(message):
        if isinstance(piece, ToolCall):
            items.append(_call(piece, draft))
        elif isinstance(piece, Text) or piece.kind == "refusal" or draft.hint(piece, "part") is not None:
            head = draft.rest(piece)
            part = _output_part(piece, obj(head.pop("part", None)))
            # Another format's runs of text, such as the stretches between citations, are one answer.
            joins = draft.hint(piece, "_joins") or draft.format not in message.extra
            if current is None or current is not items[-1] or not joins:
                items.append(current := {"role": "assistant", **head, "content": []})
            current["content"].append(part)
        elif draft.owns(piece):
            items.append(_own_item(piece, draft))
        else:
            draft.drop(piece, message.role)
    return [_message_item(item) if item.get("role") == "assistant" and "type" not in item else item for item in items]


def _output_part(piece: Text | Block, rest: Json) -> Json:
    if isinstance(piece, Text):
        return {"type": "output_text", "annotations": [], **rest, "text": piece.text}
    return {"type": "refusal", "refusal": piece.text or ""} if piece.kind == "refusal" else rest


def _message_item(item: Json) -> Json:
    """The full form of a message needs an id. Without one, it goes as plain text if it can."""
    parts = item["content"]
    if "id" in item or not all(part.get("type") == "refusal" or _is_bare(part) for part in parts):
        return {"type": "message", "status": "completed"} | item
    # OpenAI can do without the type, but llama.cpp cannot.
    return (
        {"type": "message"}
        | item
        | {"content": "".join(string(part.get("text", part.get("refusal"))) for part in parts)}
    )


def _is_bare(part: Json) -> bool:
    return part.keys() == {"type", "text", "annotations"} and not part["annotations"]


def _call(call: ToolCall, draft: Draft) -> Json:
    kind, key = ("custom_tool_call", "input") if is_free_text(call) else ("function_call", "arguments")
    return draft.dress(call, {"type": kind, "call_id": call.id, "name": call.name, key: arguments_text(call)})


def _own_item(block: Block, draft: Draft) -> Json:
    item = draft.rest(block)
    if block.kind == "media":
        return item | {"result": block.data}
    if block.kind != "reasoning":
        return item
    text = block.text or ""
    lengths = {key: draft.hint(block, f"_{key}") or [] for key in ("summary", "content")}
    slots = [(key, length) for key in lengths for length in lengths[key]] or [("summary", 0)] * bool(text)
    item.setdefault("summary", [])
    for position, (key, length) in enumerate(slots, 1):
        end = length if position < len(slots) else len(text)
        kind = "summary_text" if key == "summary" else "reasoning_text"
        item.setdefault(key, []).append({"type": kind, "text": text[:end]})
        text = text[end:].removeprefix(PARAGRAPH)
    return item
