"""Serialisation of pytrees as JSON and plain arrays, with no pickle.

The class and field names written here are part of the file format.
"""

import collections
import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmopso.algorithms import MEMORIES
from jmopso.core.constraint_log import ConstraintLog
from jmopso.core.focus import Focus
from jmopso.core.kinds import Kind
from jmopso.core.layout import Layout
from jmopso.core.points import Points
from jmopso.core.problem import Traits
from jmopso.core.result import Result
from jmopso.core.space import Space
from jmopso.core.stacked_result import StackedResult
from jmopso.core.state import Budget, State
from jmopso.storage.migrations import RENAMED_CLASSES

# The classes that a file may name, and that are rebuilt when it is read.
_CLASSES: dict[str, Any] = {
    cls.__name__: cls
    for cls in (
        Result,
        StackedResult,
        State,
        Budget,
        Space,
        Traits,
        Layout,
        Kind,
        Points,
        Focus,
        ConstraintLog,
        *MEMORIES,
    )
}
_CONTAINERS = {"list": list, "tuple": tuple, "dict": dict, "OrderedDict": collections.OrderedDict}


def encode(node: Any, arrays: list[np.ndarray]) -> Any:
    """Return a description of `node` that JSON can hold, and append the node's arrays to `arrays`."""
    type_name = type(node).__name__
    if node is None or type(node) in (bool, int, float, str):
        return node
    if isinstance(node, jax.Array | np.ndarray | np.generic):
        array = np.asarray(node)
        if array.dtype.kind in "OU":  # the options of a host problem's categorical variable
            items = [encode(item, arrays) for item in array.ravel().tolist()]
            return {"options": items, "shape": array.shape, "dtype": array.dtype.str}
        # A type that NumPy does not have itself, such as bfloat16, is stored as unsigned integers.
        is_native = array.dtype.kind in "biufc" and array.dtype.isbuiltin != 2
        arrays.append(array if is_native else array.view(f"u{array.itemsize}"))
        return {"array": len(arrays) - 1, "dtype": array.dtype.name}
    if isinstance(node, jax.tree_util.PyTreeDef):
        return {"structure": encode(node.unflatten(range(node.num_leaves)), arrays)}
    if isinstance(node, Kind):
        node = _simplify_options(node)
    if isinstance(node, Result) and node._first_state.space.layout.host and node.x is not None:
        node = _simplify_points(node)
    if _CLASSES.get(type_name) is type(node) or (isinstance(node, tuple) and hasattr(node, "_fields")):
        is_tuple = isinstance(node, tuple)
        names = node._fields if is_tuple else [field.name for field in dataclasses.fields(node) if field.init]
        tag = "class" if _CLASSES.get(type_name) is type(node) else "namedtuple"
        return {tag: type_name, "fields": {name: encode(getattr(node, name), arrays) for name in names}}
    if _CONTAINERS.get(type_name) is type(node):
        items = node.items() if isinstance(node, dict) else node
        return {"container": type_name, "items": [encode(item, arrays) for item in items]}
    # A user's own pytree class would need their code, so it opens as a mapping from paths to leaves.
    leaves = jax.tree.leaves_with_path(node)
    if len(leaves) == 1 and leaves[0][1] is node:
        raise TypeError(f"cannot store {node!r}: only arrays, numbers, text and pytrees of them")
    by_path = collections.OrderedDict((jax.tree_util.keystr(path).lstrip("."), leaf) for path, leaf in leaves)
    return encode(by_path, arrays)


def _simplify_points(result: Result) -> Result:
    """Replace each option in a host result's `x` by the form in which `_simplify_options` stores it."""
    layout = result._first_state.space.layout
    plain = dataclasses.replace(layout, kinds=tuple(map(_simplify_options, layout.kinds)))
    pairs = zip(layout.structure.flatten_up_to(result.x), layout.kinds, strict=True)
    indices = [
        np.vectorize(kind.index, otypes=[int])(np.asarray(leaf, object)) if kind.options else leaf
        for leaf, kind in pairs
    ]
    return dataclasses.replace(result, x=plain.indices_to_options(layout.structure.unflatten(indices)))


def _simplify_options(kind: Kind) -> Kind:
    """Replace each option of a categorical variable by its text, if reading it would need the user's code."""
    pairs = zip(kind.options, kind.texts, strict=True)
    return dataclasses.replace(
        kind, options=tuple(option if _is_plain(option) else text for option, text in pairs)
    )


def _is_plain(value: Any) -> bool:
    """Return whether a value consists only of None, numbers, text, lists, tuples and dicts."""
    if type(value) in (list, tuple, dict):
        return all(map(_is_plain, value.items() if isinstance(value, dict) else value))
    return value is None or type(value) in (bool, int, float, str)


def decode(node: Any, arrays: list[np.ndarray]) -> Any:
    """Rebuild the pytree from the description and the arrays that `encode` made."""
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return arrays[node["array"]].view(jnp.dtype(node["dtype"]))
    if "options" in node:
        items = np.fromiter((decode(item, arrays) for item in node["options"]), object)
        return items.astype(node["dtype"]).reshape(node["shape"])
    if "structure" in node:
        return jax.tree.structure(decode(node["structure"], arrays))
    if "container" in node:
        return _CONTAINERS[node["container"]](decode(item, arrays) for item in node["items"])
    fields = {name: decode(value, arrays) for name, value in node["fields"].items()}
    name = node.get("class") or node["namedtuple"]
    renamed = _CLASSES.get(RENAMED_CLASSES.get(name, "")) if "class" in node else None
    if renamed and len(renamed._fields) == len(fields):
        return renamed(*fields.values())
    known = _CLASSES.get(name) if "class" in node else None
    # An algorithm's memory may have changed since the file was written. It then opens as a named tuple.
    if known is None or (known in MEMORIES and not _accepts_fields(known, fields)):
        known = _make_named_tuple(name, tuple(fields))
    return known(**fields)


def _accepts_fields(memory: Any, fields: dict[str, Any]) -> bool:
    """Return whether the stored fields include all that the class requires, and none that it lacks."""
    return set(memory._fields) - set(memory._field_defaults) <= set(fields) <= set(memory._fields)


@functools.cache
def _make_named_tuple(name: str, fields: tuple[str, ...]) -> Any:
    return collections.namedtuple(name, fields)
