"""What OpenAI's two formats write alike."""

from typing import Any

from tapeseal.types import ToolSpec, Usage
from tapeseal.wire.loose import Json, given, obj, own, rest, text, whole
from tapeseal.wire.writing import Writing


def read_usage(usage: Json) -> Usage:
    sent = obj(usage.get("prompt_tokens_details") or usage.get("input_tokens_details"))
    got = obj(usage.get("completion_tokens_details") or usage.get("output_tokens_details"))
    return Usage(
        input_tokens=whole(usage.get("prompt_tokens", usage.get("input_tokens"))),
        output_tokens=whole(usage.get("completion_tokens", usage.get("output_tokens"))),
        cache_read_tokens=whole(sent.get("cached_tokens") or usage.get("prompt_cache_hit_tokens")) or None,
        cache_write_tokens=whole(sent.get("cache_write_tokens")) or None,
        reasoning_tokens=whole(got.get("reasoning_tokens")) or None,
    )


def read_tool(format_name: str, tool: Json, function: Json) -> ToolSpec:
    if tool.get("type", "function") != "function" or not text(function.get("name")):
        name = text(tool.get("name")) or text(obj(tool.get("custom")).get("name")) or text(tool.get("type"))
        return ToolSpec(name=name, extra={format_name: {"$raw": tool}})
    fields = rest(function, "type", "name", "description", "parameters")
    if function is not tool:
        fields |= given(**{"$outer": rest(tool, "type", "function")})
    return ToolSpec(
        name=function["name"],
        description=text(function.get("description")),
        parameters=obj(function.get("parameters")),
        extra=own(format_name, fields),
    )


def write_function(writing: Writing, tool: ToolSpec) -> Json:
    return given(name=tool.name, description=tool.description or None, parameters=tool.parameters) | writing.fields(
        tool
    )


def take_tool_choice(extra: Json) -> str | None:
    """Moves the choice out of `extra`, if it has a neutral form."""
    choice = extra.get("tool_choice")
    if obj(choice).get("type") == "function":
        choice = obj(choice.get("function") or choice).get("name")  # type: ignore[union-attr]
    if not isinstance(choice, str):
        return None
    del extra["tool_choice"]
    return "required" if choice == "any" else choice


def read_format(wanted: Json, holder: Json, extra: Json) -> Json | None:
    """The schema that a response format asks for. `holder` is the object with its name and schema."""
    if wanted.get("type") == "json_object":
        return obj(wanted.get("schema"))
    if wanted.get("type") != "json_schema":
        return None
    extra["$schema"] = rest(holder, "type", "schema")
    return obj(holder.get("schema"))


def write_format(writing: Writing) -> Json | None:
    """The name and schema, an empty object for any JSON, or None for text."""
    schema: Any = writing.request.response_schema
    return {"name": "response", **writing.schema_notes(), "schema": schema} if schema else schema
