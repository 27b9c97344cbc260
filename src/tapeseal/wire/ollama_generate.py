"""Ollama's generate API: chat with one prompt in place of messages."""

from tapeseal.types import Message
from tapeseal.wire.loose import Json, given, text
from tapeseal.wire.ollama_chat import OllamaChat
from tapeseal.wire.writing import Writing


class OllamaGenerate(OllamaChat):
    name = "ollama_generate"
    conversation_fields = ("prompt", "system", "images")

    def read_conversation(self, body: Json) -> list[Message]:
        system = [Message(role="system", content=body["system"])] if text(body.get("system")) else []
        return [*system, self.read_message({"content": body.get("prompt"), "images": body.get("images")})]

    def write_conversation(self, writing: Writing) -> tuple[str, Json]:
        system = [message.content for message in writing.messages if message.role == "system"]
        *earlier, last = [message for message in writing.messages if message.role != "system"] or [Message(role="user")]
        for _ in earlier:
            writing.lose("a message before the last")
        for tool in writing.request.tools:
            writing.lose(f"the tool {tool.name}")
        prompt = self.write_message(writing, last)
        return "/api/generate", {"prompt": prompt["content"]} | given(
            system="\n\n".join(system) or None, images=prompt.get("images")
        )


CODEC = OllamaGenerate()
