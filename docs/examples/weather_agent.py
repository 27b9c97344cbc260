"""A small tool-using agent on the plain openai SDK. It knows nothing of Tapeseal."""

import json
import os

from openai import OpenAI

MODEL = os.environ.get("MODEL", "smollm2")
MODEL_URL = os.environ.get("MODEL_URL", "http://127.0.0.1:8811")
client = OpenAI(base_url=f"{MODEL_URL}/v1")

TOOLS = [
    {
        "type": "function",
        "function": {
            "name": "get_weather",
            "description": "Get the current weather in a city.",
            "parameters": {"type": "object", "properties": {"city": {"type": "string"}}, "required": ["city"]},
        },
    }
]
# A model this small calls a tool only after it has seen that done.
EXAMPLE = [
    {"role": "user", "content": "What is the weather in Rome?"},
    {
        "role": "assistant",
        "tool_calls": [
            {"id": "call_0", "type": "function", "function": {"name": "get_weather", "arguments": '{"city": "Rome"}'}}
        ],
    },
    {"role": "tool", "tool_call_id": "call_0", "content": "sunny, 25C"},
    {"role": "assistant", "content": "It is sunny and 25C in Rome."},
]


def get_weather(city: str) -> str:
    return {"Oslo": "rainy, 8C", "Paris": "cloudy, 12C"}.get(city, "unknown")


def answer(question: str, weather=get_weather) -> str:
    messages = [*EXAMPLE, {"role": "user", "content": question}]
    for _ in range(4):
        reply = client.chat.completions.create(
            model=MODEL, messages=messages, tools=TOOLS, temperature=0, max_completion_tokens=64, stop=["<|im_end|>"]
        )
        message = reply.choices[0].message
        if not message.tool_calls:
            return message.content
        messages.append(message)
        for call in message.tool_calls:
            result = weather(**json.loads(call.function.arguments))
            messages.append({"role": "tool", "tool_call_id": call.id, "content": result})
    raise RuntimeError("the model never stopped calling tools")
