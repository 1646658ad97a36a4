"""Small tools for the worker's asyncio tasks."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any

_POLL_S = 0.1


async def until(condition: Callable[[], bool]) -> None:
    """Wait for `condition` to hold."""
    while not condition():
        await asyncio.sleep(_POLL_S)


async def whenever(
    state: Callable[[], object], job: Callable[[], Coroutine[Any, Any, None]]
) -> None:
    """Run `job` while `state` is true. Any change of the state cancels it and starts anew."""
    while True:
        if not (began := state()):
            await asyncio.sleep(_POLL_S)
            continue
        async with asyncio.TaskGroup() as tasks:
            running = tasks.create_task(job())
            while state() == began:
                await asyncio.sleep(_POLL_S)
            running.cancel()


def first_failure(failure: BaseException) -> BaseException:
    """The exception that ended a task group, out of however many groups."""
    while isinstance(failure, BaseExceptionGroup):
        failure = failure.exceptions[0]
    return failure
