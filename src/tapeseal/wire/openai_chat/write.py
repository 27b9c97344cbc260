"""A neutral request as a chat request."""

from typing import Any

from tapeseal.types import Block, Message, Request, ToolCall
from tapeseal.wire import fields, media
from tapeseal.wire.calls import arguments_text, is_free_text, linked, openai_id_form
from tapeseal.wire.draft import Draft
from tapeseal.wire.openai_chat.read import AUDIO_TYPES, REASONING_FIELDS, SAMPLING, text_key
from tapeseal.wire.pieces import Text, pieces_of
from tapeseal.wire.values import Json, filled, merged, objects, present

_AUDIO_FORMATS = {media_type: form for form, media_type in AUDIO_TYPES.items()} | {"audio/x-wav": "wav"}


def write_request(request: Request, draft: Draft, stream: bool) -> tuple[str, Json]:
    rest = draft.rest(request)
    messages = [_message(message, draft) for message in linked(request, openai_id_form(request.model, 40))]
    tools = fields.write_nested_tools(request, draft, rest)
    choice = fields.write_openai_choice(fields.usable_choice(request, tools, draft), "function.name")
    sampling = SAMPLING._replace(max_output_tokens="max_tokens") if draft.hint(request, "_max_tokens") else SAMPLING
    body = {
        "model": request.model,
        "messages": messages,
        **filled({"tools": tools, "tool_choice": choice}),
        **fields.write_openai_schema(request.response_schema, rest, "response_format", "json_schema"),
        **sampling.write(request, draft),
    }
    if stream:
        body |= {"stream": True, "stream_options": {"include_usage": True}}
    else:
        rest.pop("stream_options", None)
    if not tools and draft.hint(request, "parallel_tool_calls") is None:
        rest.pop("parallel_tool_calls", None)  # OpenAI refuses it without tools.
    return "/chat/completions", present(merged(body, rest))


def _message(message: Message, draft: Draft) -> Json:
    draft.unsupported(message, name=False)
    wire: Json = {"role": message.role, "content": None}
    parts: list[Json] = []
    for piece in pieces_of(message):
        if isinstance(piece, Text):
            part = draft.dress(piece, {"type": "text", "text": piece.text})
            parts += [part] if piece.text else []
        elif isinstance(piece, ToolCall):
            wire.setdefault("tool_calls", []).append(_call(piece, draft))
        elif not _place_in_field(piece, wire, draft):
            if found := _part(piece, message.role, draft):
                parts.append(found)
            else:
                draft.drop(piece, message.role)
    wire["content"] = _content(parts, message.role)
    if not parts and wire.keys() & {"tool_calls", "function_call", "audio"}:
        wire["content"] = None
    if message.role != "tool":
        wire |= filled({"name": message.name})
    elif draft.hint(message, "role") != "function":
        wire["tool_call_id"] = message.tool_call_id or ""
    return draft.dress(message, wire)


def _content(parts: list[Json], role: str) -> Any:
    bare = all(part.keys() == {"type", "text"} and isinstance(part["text"], str) for part in parts)
    # Many compatible servers take only a string from the assistant.
    return "".join(part["text"] for part in parts) if bare and (len(parts) < 2 or role == "assistant") else parts


def _call(call: ToolCall, draft: Draft) -> Json:
    if is_free_text(call):
        wire = {"type": "custom", "custom": {"name": call.name, "input": arguments_text(call)}}
    else:
        wire = {"type": "function", "function": {"name": call.name, "arguments": arguments_text(call)}}
    return draft.dress(call, {"id": call.id, **wire})


def _place_in_field(block: Block, wire: Json, draft: Draft) -> bool:
    """Put a block in the field of the message where it belongs. False if it belongs in the content."""
    key = draft.hint(block, "_field")
    if block.kind == "refusal":
        wire["refusal"] = wire.get("refusal", "") + (block.text or "")
    elif key in REASONING_FIELDS:
        wire[key] = block.text or ""
    elif key in ("reasoning_details", "thinking_blocks"):
        detail = draft.rest(block)
        wire.setdefault(key, []).append(detail | present({text_key(detail): block.text}))
    elif key == "images":
        wire.setdefault(key, []).append(_part(block, "user", draft))
    elif key == "audio":
        wire[key] = draft.rest(block)
    elif key == "function_call":
        wire |= draft.rest(block)
    else:
        return False
    return True


def _part(block: Block, role: str, draft: Draft) -> Json | None:
    if block.kind == "media":
        return _media(block, draft) if role == "user" or draft.hint(block, "_field") else None
    if not draft.owns(block):
        return None
    part = draft.rest(block)
    if block.kind == "reasoning" and part.get("type") == "thinking":
        part["thinking"] = [{"type": "text", "text": block.text or ""}]
    elif block.kind == "reasoning":
        part["summary"] = [entry | present({"text": block.text}) for entry in objects(part.get("summary"))]
    return part


def _media(block: Block, draft: Draft) -> Json | None:
    media_type, url = media.type_of(block), media.to_url(block)
    as_file = draft.hint(block, "_file")
    if url is None:
        return None
    if not as_file and (media.is_image(block) or block.media_type == media.ANY_IMAGE or draft.hint(block, "_image")):
        return draft.dress(block, {"type": "image_url", "image_url": {"url": url}})
    if as_file or (block.data is not None and media_type == media.PDF):
        named = {} if as_file else {"filename": "document.pdf"}
        return draft.dress(block, {"type": "file", "file": {"file_data": url, **named}})
    if block.data is not None and media_type.startswith("audio/"):
        form = _AUDIO_FORMATS.get(media_type, media_type.removeprefix("audio/"))
        return draft.dress(block, {"type": "input_audio", "input_audio": {"data": block.data, "format": form}})
    return None
