"""Parts of a batch side by side. PyTorch's own threads gain little on products and factors this small."""

import ctypes
import threading
from collections.abc import Callable, Sequence
from typing import TypeVar

import torch

_Part = TypeVar("_Part")
_Result = TypeVar("_Result")


def side_by_side(work: Callable[[_Part], _Result], parts: Sequence[_Part]) -> list[_Result]:
    """`work` on each part in a thread of its own, among which PyTorch's threads are shared out.

    An error or Ctrl-C stops them all.
    """
    cores, results, errors = torch.get_num_threads(), {}, []

    def run(index: int) -> None:
        try:
            torch.set_num_threads(max(1, cores // len(parts)))
            results[index] = work(parts[index])
        except BaseException as error:
            errors.append(error)

    others = [threading.Thread(target=run, args=(index,)) for index in range(1, len(parts))]
    try:
        for thread in others:
            thread.start()
        run(0)
        for thread in others:
            while thread.is_alive() and not errors:
                thread.join(0.05)
    finally:
        for thread in filter(threading.Thread.is_alive, others):
            # Only the main thread gets signals, and a slow part could take minutes.
            stop = ctypes.py_object(SystemExit)
            ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread.ident or 0), stop)
            thread.join()
        torch.set_num_threads(cores)
    if errors:
        raise errors[0]
    return [results[index] for index in range(len(parts))]
