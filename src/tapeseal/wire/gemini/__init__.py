"""Gemini's generateContent, on its own API and on Vertex."""

import re
from typing import Any, ClassVar
from urllib.parse import quote, unquote

from tapeseal.types import Request, Response, StopReason, ToolSpec, Usage
from tapeseal.wire.base import Codec
from tapeseal.wire.gemini.contents import NAME, camel, read_contents, read_parts, write_contents
from tapeseal.wire.gemini.stream import GeminiReader
from tapeseal.wire.loose import Json, given, number, obj, objs, own, rest, text, texts, total, whole
from tapeseal.wire.parts import assemble
from tapeseal.wire.writing import CHOICES, Writing

_SETTINGS = ("maxOutputTokens", "temperature", "topP", "stopSequences", "responseSchema", "responseJsonSchema")
_MODES = {"auto": "auto", "any": "required", "none": "none", "1": "auto", "2": "required", "3": "none"}
_TYPES = dict(enumerate(("string", "number", "integer", "boolean", "array", "object", "null"), 1))


class Gemini(Codec):
    name = NAME
    # Clients built on protobuf ask for enums as numbers.
    stop_reasons: ClassVar[dict[str, StopReason]] = {
        **dict.fromkeys(("stop", "1"), "stop"),
        **dict.fromkeys(("max_tokens", "2"), "length"),
        **dict.fromkeys(
            ("safety", "recitation", "blocklist", "prohibited_content", "spii", "model_armor", "3", "4"), "refusal"
        ),
        **dict.fromkeys(("image_safety", "image_prohibited_content", "image_recitation"), "refusal"),
    }

    def reader(self) -> GeminiReader:
        return GeminiReader(self)

    def is_response(self, body: Json) -> bool:
        return not body.keys().isdisjoint({"candidates", "promptFeedback", "usageMetadata"})

    def response_from(self, body: Json) -> Response:
        candidate, counts = next(iter(objs(body.get("candidates"))), {}), obj(body.get("usageMetadata"))
        usage = Usage(
            input_tokens=total(counts.get("promptTokenCount"), counts.get("toolUsePromptTokenCount")),
            output_tokens=total(counts.get("candidatesTokenCount"), counts.get("thoughtsTokenCount")),
            cache_read_tokens=whole(counts.get("cachedContentTokenCount")) or None,
            reasoning_tokens=whole(counts.get("thoughtsTokenCount")) or None,
        )
        message = assemble(NAME, "assistant", read_parts(obj(candidate.get("content")).get("parts")))
        word = "safety" if obj(body.get("promptFeedback")).get("blockReason") else candidate.get("finishReason")
        return self.respond(message, word, model=text(body.get("modelVersion")) or None, usage=usage)

    def request_from(self, body: Json, url: str) -> Request:
        body = camel(body)
        config, calling = (
            camel(body.get("generationConfig")),
            camel(camel(body.get("toolConfig")).get("functionCallingConfig")),
        )
        is_json = config.get("responseMimeType") == "application/json"
        schema = obj(config.get("responseJsonSchema")) or _json_schema(obj(config.get("responseSchema")))
        extra = rest(body, "contents", "systemInstruction", "model", "tools", "generationConfig")
        extra |= given(generationConfig=rest(config, *_SETTINGS, *(["responseMimeType"] if is_json else [])))
        choice, allowed = _MODES.get(str(calling.get("mode")).lower()), texts(calling.get("allowedFunctionNames"))
        if choice and len(allowed) < 2 and len(obj(body.get("toolConfig"))) == 1:
            del extra["toolConfig"]
        model = re.search(r"/(?:tuned)?[mM]odels/([^/:]+):", unquote(url))
        return Request(
            messages=read_contents(body.get("systemInstruction"), body["contents"]),
            model=model[1] if model else text(body.get("model")).removeprefix("models/") or None,
            tools=[spec for tool in objs(body.get("tools")) for spec in _read_tools(camel(tool))],
            tool_choice=allowed[0] if choice == "required" and len(allowed) == 1 else choice,
            response_schema=schema if is_json or schema else None,
            max_output_tokens=whole(config.get("maxOutputTokens")),
            temperature=number(config.get("temperature")),
            top_p=number(config.get("topP")),
            stop=texts(config.get("stopSequences")),
            extra=own(NAME, extra),
        )

    def request_to(self, writing: Writing, stream: bool) -> tuple[str, Json]:
        request, fields = writing.request, writing.fields(writing.request)
        system, contents = write_contents(writing)
        tools = list(writing.tools())
        functions = [
            given(name=tool.name, description=tool.description or None, parametersJsonSchema=tool.parameters)
            | writing.fields(tool)
            for tool, raw in tools
            if raw is None
        ]
        choice = request.tool_choice
        calling = {"mode": choice.upper() if choice in ("auto", "none") else "ANY"} if choice else {}
        calling |= given(allowedFunctionNames=None if choice in (None, *CHOICES) else [choice])
        config = given(
            maxOutputTokens=request.max_output_tokens,
            temperature=request.temperature,
            topP=request.top_p,
            stopSequences=request.stop,
            responseMimeType=None if request.response_schema is None else "application/json",
            responseJsonSchema=request.response_schema,
        )
        body = {"contents": contents} | given(
            systemInstruction=given(parts=system),
            tools=[*([{"functionDeclarations": functions}] if functions else []), *(raw for _, raw in tools if raw)],
            toolConfig=given(functionCallingConfig=calling),
            generationConfig=config | obj(fields.pop("generationConfig", None)),
        )
        method = "streamGenerateContent?alt=sse" if stream else "generateContent"
        return f"/models/{quote((request.model or '').removeprefix('models/'), safe='')}:{method}", body | fields


def _read_tools(tool: Json) -> list[ToolSpec]:
    functions = [
        ToolSpec(
            name=text(function.get("name")),
            description=text(function.get("description")),
            parameters=obj(function.get("parametersJsonSchema")) or _json_schema(obj(function.get("parameters"))),
            extra=own(NAME, rest(function, "name", "description", "parameters", "parametersJsonSchema")),
        )
        for function in map(camel, objs(tool.get("functionDeclarations")))
    ]
    others = {name: value for name, value in tool.items() if name != "functionDeclarations" and value is not None}
    return functions + [ToolSpec(name=name, extra={NAME: {"$raw": {name: value}}}) for name, value in others.items()]


def _json_schema(schema: Any) -> Any:
    """Gemini's own dialect spells types in capitals or as numbers, and has `nullable`."""
    if not isinstance(schema, dict):
        return schema
    plain = {key: value for key, value in camel(schema).items() if key not in ("nullable", "propertyOrdering")}
    kind = plain.get("type")
    if isinstance(kind, str | int):
        kind = _TYPES.get(kind, "object") if isinstance(kind, int) else kind.lower()
        plain["type"] = [kind, "null"] if schema.get("nullable") else kind
    if "items" in plain:
        plain["items"] = _json_schema(plain["items"])
    if "anyOf" in plain:
        plain["anyOf"] = [_json_schema(option) for option in objs(plain["anyOf"])]
    if "properties" in plain:
        plain["properties"] = {name: _json_schema(inner) for name, inner in obj(plain["properties"]).items()}
    return plain


CODEC = Gemini()
