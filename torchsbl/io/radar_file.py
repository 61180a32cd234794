"""The radar file: a capture's settings as YAML."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from torchsbl.io.containers import Items, read_arrays
from torchsbl.io.files import MOST_TEXT_BYTES, atomic, check_size, read_text
from torchsbl.io.keys import version_of

_NULLS = ("", "~", "null", "none")


def read_radar_file(path: Path) -> Items:
    """Its (name, value) pairs. Values stay text: YAML 1.1 would take 30e9 for a word and 010 for eight."""
    try:
        root = yaml.compose(read_text(path).expandtabs(), yaml.SafeLoader)
        if not isinstance(root, yaml.MappingNode):
            found = "nothing" if root is None else "a list or plain text"
            raise ValueError(f"{path} must hold lines of the form 'key: value', got {found}")
        return list(_items(path, root))
    except (yaml.YAMLError, RecursionError) as problem:
        mark = getattr(problem, "problem_mark", None)
        where = "" if mark is None else f"line {mark.line + 1}: "
        raise ValueError(
            f"{path} must be YAML, got {where}{getattr(problem, 'problem', problem)}"
        ) from problem


def write_radar_file(path: Path, settings: Mapping[str, np.ndarray], comment: str) -> None:
    """Write `settings` under a comment. Complex numbers are spelt 1.5-0.25j."""
    content: dict[str, Any] = {"format_version": version_of(settings)}
    for key, values in settings.items():
        content[key] = (np.vectorize("{:.9g}".format)(values) if np.iscomplexobj(values) else values).tolist()
    heading = "".join(f"# {line}\n" for line in comment.splitlines())
    with atomic(path) as stream:
        stream.write((heading + yaml.safe_dump(content, sort_keys=False)).encode())


def _items(path: Path, mapping: yaml.MappingNode, nested: bool = False) -> Iterator[tuple[str, Any]]:
    for key, node in mapping.value:
        name = str(key.value)
        if isinstance(node, yaml.MappingNode) and len(mapping.value) == 1 and not nested:
            yield from _items(path, node, nested=True)
        elif isinstance(node, yaml.ScalarNode) and node.value.lower() in _NULLS:
            yield name, None
        elif isinstance(node, yaml.ScalarNode) and node.value.lower().endswith(".npy"):
            yield name, read_arrays(path.parent / node.value)
        else:
            yield name, _text_array(name, node, {})


def _text_array(name: str, node: yaml.Node, seen: dict[int, np.ndarray]) -> np.ndarray:
    """`seen` keeps aliases of aliases from being expanded past the size limit."""
    if not isinstance(node, yaml.SequenceNode):
        return np.array(node.value if isinstance(node, yaml.ScalarNode) else "{…}")
    if id(node) not in seen:
        rows = [_text_array(name, child, seen) for child in node.value]
        if len({row.shape for row in rows}) > 1:
            raise ValueError(f"{name} must be a rectangular array, got rows of unequal length")
        check_size(name, sum(row.size for row in rows), MOST_TEXT_BYTES)
        seen[id(node)] = np.array(rows)
    return seen[id(node)]
