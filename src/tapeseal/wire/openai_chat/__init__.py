"""OpenAI chat completions, as OpenAI, Azure and compatible vendors speak it."""

from tapeseal.wire.base import Codec
from tapeseal.wire.openai_chat.read import read_request
from tapeseal.wire.openai_chat.stream import ChatReader
from tapeseal.wire.openai_chat.write import write_request

CODEC = Codec(ChatReader, read_request, write_request)
