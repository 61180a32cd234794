"""One scene at a time with little delay: `UnrolledSBL`, recorded once and replayed without Python."""

import time
import warnings
from collections.abc import Callable

import torch
from torch import Tensor
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils import _pytree as pytree

from torchsbl import Estimate, UnrolledSBL
from torchsbl.simulation import Scene, direction_finder, simulate


def recorded(network: UnrolledSBL, y: Tensor, x: Tensor) -> Callable[[Tensor, Tensor], Estimate]:
    """`network` for samples of the shape and dtype of `y` and `x`, at its present weights. No gradients."""
    with torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # TorchScript is deprecated, but no successor runs complex tensors
        structure = pytree.tree_structure(network(y, x))
        graph = make_fx(lambda y, x: tuple(pytree.tree_leaves(network(y, x))))(y, x)
        graph.graph.eliminate_dead_code()
        graph.recompile()
        program = torch.jit.freeze(torch.jit.trace(graph.eval(), (y, x), check_trace=False).eval())

    def replay(y: Tensor, x: Tensor) -> Estimate:
        with torch.inference_mode(), torch.jit.optimized_execution(False):
            return pytree.tree_unflatten(program(y, x), structure)

    return replay


def main() -> None:
    torch.set_num_threads(1)
    radar = direction_finder()
    y, x, _ = simulate(radar, Scene.direction_finding(), trials=100)
    # Three sources need fewer layers and slots than the default.
    network = UnrolledSBL(radar, 6, layers=4, weights=None, moves=("add", "refine", "drop"))
    replay = recorded(network, y[0], x[0])
    start = time.perf_counter()
    estimates = [replay(*scene) for scene in zip(y, x, strict=True)]
    print(f"{1e3 * (time.perf_counter() - start) / len(y):.1f} ms a scene", estimates[-1], sep="\n")


if __name__ == "__main__":
    main()
