"""A second search for coherent echoes."""

from torchsbl.solver.problem import Problem
from torchsbl.solver.search import Search
from torchsbl.solver.state import State


def search_again(search: Search, problem: Problem, state: State) -> State:
    """`state` pruned under the prior of `problem`."""
    return search.prune(problem, state)[0]
