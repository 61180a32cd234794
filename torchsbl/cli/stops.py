"""What ends a long run early: Ctrl-C, a scheduler's SIGTERM, and lack of memory."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn, TypeVar

import torch

_Part = TypeVar("_Part")


class Terminated(KeyboardInterrupt):
    """SIGTERM arrived."""


def is_out_of_memory(problem: BaseException) -> bool:
    """PyTorch's CPU allocator raises a plain `RuntimeError`."""
    words = ("DefaultCPUAllocator", "bad_alloc", "out of memory")
    return isinstance(problem, MemoryError | torch.OutOfMemoryError) or (
        isinstance(problem, RuntimeError) and any(word in str(problem) for word in words)
    )


def until_stopped(work: Iterator[_Part]) -> tuple[list[_Part], BaseException | None]:
    """The parts that `work` gave, and what stopped it, if anything. With no part to keep, that is raised."""
    parts = []
    try:
        for part in work:
            parts.append(part)
    except BaseException as problem:
        if not parts:
            raise
        # A traceback would hold on to the batch's memory.
        return parts, problem.with_traceback(None) if is_out_of_memory(problem) else problem
    return parts, None


@contextmanager
def terminable() -> Iterator[None]:
    """Let SIGTERM stop the work as Ctrl-C does."""

    def stop(*_: Any) -> NoReturn:
        raise Terminated

    with _handled(signal.SIGTERM, stop):
        yield


@contextmanager
def unhurried() -> Iterator[None]:
    """Let the block finish unless it is interrupted twice."""
    seen: list[int] = []

    def note(number: int, _: Any) -> None:
        seen.append(number)
        if len(seen) > 1:
            raise KeyboardInterrupt

    with _handled(signal.SIGINT, note), _handled(signal.SIGTERM, note):
        yield
    for number in seen:
        signal.raise_signal(number)


@contextmanager
def _handled(number: signal.Signals, handler: Callable[[int, Any], None]) -> Iterator[None]:
    before = signal.getsignal(number)
    if threading.current_thread() is not threading.main_thread() or before in (None, signal.SIG_IGN):
        yield
        return
    signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, before)
