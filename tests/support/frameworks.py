"""One tool loop in each framework: `loop(url, prompt, is_async, streamed)` gives the answer."""

import asyncio
import json
from functools import partial

SCHEMA = {"type": "object", "properties": {"city": {"type": "string"}}, "required": ["city"]}


def get_weather(city: str) -> str:
    """Get the weather in a city."""
    return f"rain in {city}"


def collected(start, is_async, streamed):
    """What a call of any of the four kinds gives, as a list."""

    async def gather():
        result = start()
        result = await result if hasattr(result, "__await__") else result
        return [item async for item in result] if streamed else [result]

    return asyncio.run(gather()) if is_async else list(start()) if streamed else [start()]


def pydantic_ai(url, prompt, is_async, streamed, vendor="openai"):
    from pydantic_ai import Agent
    from pydantic_ai.models.google import GoogleModel
    from pydantic_ai.models.openai import OpenAIChatModel
    from pydantic_ai.providers.google import GoogleProvider
    from pydantic_ai.providers.openai import OpenAIProvider

    model, provider = (OpenAIChatModel, OpenAIProvider) if vendor == "openai" else (GoogleModel, GoogleProvider)
    agent = Agent(model("model-1", provider=provider(base_url=url, api_key="unused")), tools=[get_weather])

    async def run():
        if not streamed:
            return (await agent.run(prompt)).output
        async with agent.run_stream(prompt) as result:
            return await result.get_output()

    if is_async:
        return asyncio.run(run())
    with asyncio.Runner() as runner:
        asyncio.set_event_loop(runner.get_loop())
        return agent.run_stream_sync(prompt).get_output() if streamed else agent.run_sync(prompt).output


def langgraph(url, prompt, is_async, streamed):
    from langchain_openai import ChatOpenAI
    from langgraph.graph import START, MessagesState, StateGraph
    from langgraph.prebuilt import ToolNode, tools_condition

    model = ChatOpenAI(model="model-1", base_url=url, api_key="unused", streaming=streamed).bind_tools([get_weather])

    async def think(state):
        return {"messages": await model.ainvoke(state["messages"])}

    graph = StateGraph(MessagesState)
    graph.add_node("model", think if is_async else lambda state: {"messages": model.invoke(state["messages"])})
    graph.add_node("tools", ToolNode([get_weather]))
    graph.add_edge(START, "model").add_conditional_edges("model", tools_condition).add_edge("tools", "model")
    run = getattr(graph.compile(), "ainvoke" if is_async else "invoke")
    return collected(lambda: run({"messages": prompt}), is_async, False)[0]["messages"][-1].content


def openai_agents(url, prompt, is_async, streamed):
    from agents import Agent, OpenAIResponsesModel, Runner, function_tool
    from openai import AsyncOpenAI

    model = OpenAIResponsesModel("model-1", AsyncOpenAI(base_url=url, api_key="unused"))
    agent = Agent("forecaster", model=model, tools=[function_tool(get_weather)])

    async def run():
        if not streamed:
            return await Runner.run(agent, prompt)
        result = Runner.run_streamed(agent, prompt)
        async for _ in result.stream_events():
            pass
        return result

    return (asyncio.run(run()) if is_async else Runner.run_sync(agent, prompt)).final_output


def litellm(url, prompt, is_async, streamed, vendor="openai"):
    import litellm

    messages = [{"role": "user", "content": prompt}]
    tools = [{"type": "function", "function": {"name": "get_weather", "parameters": SCHEMA}}]
    ask = partial(litellm.acompletion if is_async else litellm.completion, api_base=url, api_key="unused", tools=tools)
    while True:
        parts = collected(partial(ask, f"{vendor}/model-1", messages, stream=streamed), is_async, streamed)
        message = (litellm.stream_chunk_builder(parts) if streamed else parts[0]).choices[0].message
        if not message.tool_calls:
            return message.content
        (call,) = message.tool_calls
        result = get_weather(**json.loads(call.function.arguments))
        messages += [message, {"role": "tool", "tool_call_id": call.id, "content": result}]


def google_genai(url, prompt, is_async, streamed):
    from google import genai

    with genai.Client(api_key="unused", http_options={"base_url": url}) as client:
        ask = getattr((client.aio if is_async else client).models, "generate_content" + "_stream" * streamed)
        parts = collected(
            lambda: ask(model="model-1", contents=prompt, config={"tools": [get_weather]}), is_async, streamed
        )
    return parts[-1].text


def ollama(url, prompt, is_async, streamed):
    import ollama

    messages = [{"role": "user", "content": prompt}]
    while True:
        client = (ollama.AsyncClient if is_async else ollama.Client)(url)
        parts = collected(
            partial(client.chat, "model-1", messages, tools=[get_weather], stream=streamed), is_async, streamed
        )
        calls = [call for part in parts for call in part.message.tool_calls or ()]
        if not calls:
            return "".join(part.message.content for part in parts)
        result = get_weather(**calls[0].function.arguments)
        messages += [{"role": "assistant", "tool_calls": calls}, {"role": "tool", "content": result}]


LOOPS = {
    "pydantic-ai": pydantic_ai,
    "langgraph": langgraph,
    "openai-agents": openai_agents,
    "litellm": litellm,
    "google-genai": google_genai,
    "ollama": ollama,
    # Gemini sends no call ids, so these two make up their own on each run.
    "pydantic-ai-gemini": partial(pydantic_ai, vendor="gemini"),
    "litellm-gemini": partial(litellm, vendor="gemini"),
}
