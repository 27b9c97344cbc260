"""Functions whose results go on the tape, so that their side effects never run in replay."""

import inspect
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property, partial, wraps
from typing import Any, get_type_hints

from pydantic import TypeAdapter, ValidationError
from pydantic_core import to_jsonable_python

from tapeseal.cassette.canonical import NotJSON, dumps
from tapeseal.cassette.values import Json, layout_of, snapshot, with_layout
from tapeseal.errors import CassetteError, UsageError
from tapeseal.tape import explain, raised, scope
from tapeseal.tape.calls import Outcome, Take
from tapeseal.tape.session import Session


def taped_tool(session: Session, function: Callable[..., Any], name: str | None, skip: Iterable[str]) -> Any:
    tool = _Tool(session, function, name, skip)

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if scope.is_covered():
            return function(*args, **kwargs)
        take = tool.begin(args, kwargs)
        if take.entry is not None:
            return tool.replay(take.entry)
        with tool.running(take):
            result = function(*args, **kwargs)
        return tool.record(take, result)

    @wraps(function)
    async def call_async(*args: Any, **kwargs: Any) -> Any:
        if scope.is_covered():
            return await function(*args, **kwargs)
        take = tool.begin(args, kwargs)
        if take.entry is not None:
            return tool.replay(take.entry)
        with tool.running(take):
            result = await function(*args, **kwargs)
        return tool.record(take, result)

    is_async = inspect.iscoroutinefunction(function) or inspect.iscoroutinefunction(type(function).__call__)
    return call_async if is_async else call


class _Tool:
    def __init__(self, session: Session, function: Callable[..., Any], name: str | None, skip: Iterable[str]) -> None:
        if not callable(function) or inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
            raise UsageError(f"tape.tool takes a function that returns its result, not {function!r}")
        self._session = session
        self._plain = function.func if isinstance(function, partial) else function
        self._name = name or getattr(self._plain, "__name__", type(self._plain).__name__)
        self._skip = {skip} if isinstance(skip, str) else set(skip)
        try:
            self._signature = inspect.signature(function)
        except ValueError:
            self._signature = inspect.signature(lambda *args, **kwargs: None)
        if unknown := self._skip - self._signature.parameters.keys():
            raise UsageError(f"skip= names {', '.join(sorted(unknown))}, which tool {self._name} does not take")

    def begin(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Take:
        bound = self._signature.bind(*args, **kwargs)
        given = set(bound.arguments)
        bound.apply_defaults()
        arguments = {}
        for name, value in bound.arguments.items():
            try:
                if name not in self._skip:
                    arguments[name] = _argument(value)
            except (ValueError, TypeError):
                # A default such as a sentinel or a shared client says nothing about this call.
                if name in given:
                    advice = f"If it does not decide the result, leave it out: tape.tool(..., skip=[{name!r}])"
                    raise self._refusal(f"its argument {name!r} is not JSON. {advice}") from None
        return self._session.begin("tool", {"name": self._name, "arguments": arguments})

    @contextmanager
    def running(self, take: Take) -> Iterator[None]:
        try:
            with scope.covered():
                yield
        except Exception as error:
            self._answer(take, {"error": raised.describe(error)})
            raise

    def record(self, take: Take, result: Any) -> Any:
        """Keep the result only if replay can give back an equal one."""
        with suppress(NotJSON):
            if (plain := snapshot(result)) == result and _same_types(plain, result):
                self._answer(take, {"result": plain})
                return result
        with suppress(ValueError, TypeError):
            if self._returns is not None:
                plain = snapshot(self._returns.dump_python(result, mode="json", by_alias=True, warnings="error"))
                if self._returns.validate_json(dumps(plain)) == result:
                    self._answer(take, {"result": plain, "typed": True})
                    return result
        if inspect.iscoroutine(result):
            result.close()
        raise self._refusal(
            f"its result, of type {type(result).__name__}, would not come back the same from JSON. "
            "Return plain JSON, or annotate the function with a return type that pydantic can rebuild"
        )

    def replay(self, entry: Json) -> Any:
        response = with_layout(entry["response"], entry.get("layout"))
        if "error" in response:
            raise raised.rebuild(response["error"])
        if not response.get("typed"):
            return response.get("result")
        with suppress(ValidationError):
            if self._returns is not None:
                return self._returns.validate_json(dumps(response.get("result")))
        headline = f"the recorded result of tool {self._name} no longer fits its return type"
        raise self._session.miss(explain.Miss(headline, headline, cure="rerecord"))

    @cached_property
    def _returns(self) -> TypeAdapter[Any] | None:
        with suppress(Exception):
            return TypeAdapter(get_type_hints(self._plain, include_extras=True)["return"])
        return None

    def _answer(self, take: Take, response: Json) -> None:
        fields: Json = {"kind": "tool", "response": response}
        if layout := layout_of({"result": response.get("result")}):
            fields["layout"] = layout
        self._session.answered(take, partial(Outcome, fields))

    def _refusal(self, why: str) -> Exception:
        error = CassetteError(f"{self._session.source}: tool {self._name} cannot be recorded: {why}.")
        return self._session.fail(error, f"tool {self._name} cannot be recorded")


def _argument(value: Any) -> Any:
    """Arguments are only compared, so any faithful JSON form will do."""
    with suppress(NotJSON):
        return snapshot(value)
    if isinstance(value, Iterator):
        raise TypeError  # Reading it would take its items from the tool.
    plain = snapshot(to_jsonable_python(value, bytes_mode="base64", inf_nan_mode="strings"))
    return sorted(plain, key=dumps) if isinstance(value, set | frozenset) else plain


def _same_types(plain: Any, value: Any) -> bool:
    """An enum member equals its value, but does not print like it."""
    if isinstance(plain, dict):
        return all(map(_same_types, plain.values(), value.values()))
    if isinstance(plain, list):
        return all(map(_same_types, plain, value))
    return type(plain) is type(value)
