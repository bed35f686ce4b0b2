"""Conversion between the user's pytree of values and the flat vector of positions that algorithms search."""

import dataclasses
import functools
import itertools
import math
import re
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmopso._jax.tracing import has_tracer
from jmopso.core.kinds import Kind


def path_name(path: tuple) -> str:
    """Format a pytree path as a name such as `rate` or `layers[0].weight`. A lone variable is `x`."""
    name = "".join(f".{key.key}" if isinstance(getattr(key, "key", None), str) else str(key) for key in path)
    # A user's class is loaded from a file as a mapping whose keys are whole paths, and must keep
    # the same names.
    name = re.sub(r"\['(.*?)'\]", r".\1", name.replace(".[", "["))
    name = re.sub(r"<flat index (\d+)>", r"\1", name)
    return name[1:] if name.startswith(".") else f"x{name}"


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each leaf of the user's pytree lies in the flat vector, and how it is encoded.

    An entry is one element of the flat vector.

    Attributes:
        structure: The pytree structure of one point.
        shapes: The shape of each leaf.
        dtypes: The name of each leaf's dtype.
        integer: The indices of the discrete entries.
        kinds: The encoding of each leaf. It is empty for a problem that is given by bounds.
        host: Whether, outside tracing, a categorical variable is decoded as its option and not its index.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[str, ...]
    integer: tuple[int, ...] = ()
    kinds: tuple[Kind, ...] = ()
    host: bool = False

    def __getstate__(self) -> dict[str, Any]:
        """Leave out cached properties, because the pickle is part of the cache key of compiled programs."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @functools.cached_property
    def n_var(self) -> int:
        """The length of the flat vector."""
        return sum(map(math.prod, self.shapes))

    @property
    def leaf_kinds(self) -> tuple[Kind, ...]:
        """The encoding of each leaf, also for a problem that is given by bounds."""
        return self.kinds or (Kind(),) * len(self.shapes)

    @functools.cached_property
    def object_options(self) -> tuple:
        """The options of those categorical variables whose options are not all plain numbers or text."""
        return tuple(option for kind in self.kinds if kind.labels.dtype == object for option in kind.options)

    def entry_kinds(self) -> list[Kind]:
        """Return the encoding of each entry."""
        pairs = zip(self.leaf_kinds, self.shapes, strict=True)
        return [entry for kind, shape in pairs for entry in kind.entries(math.prod(shape))]

    def is_integer(self) -> np.ndarray:
        """Return a mask of the discrete entries, of every kind."""
        return np.isin(np.arange(self.n_var), self.integer)

    @functools.cached_property
    def permutation_slices(self) -> list[slice]:
        """The slice of the flat vector that each permutation occupies."""
        pairs = zip(self._leaf_slices(), self.leaf_kinds, strict=True)
        return [span for span, kind in pairs if kind.is_permutation]

    def is_permutation(self) -> np.ndarray:
        """Return a mask of the entries that belong to a permutation."""
        return self._repeat_for_entries([kind.is_permutation for kind in self.leaf_kinds])

    def is_log(self) -> np.ndarray:
        """Return a mask of the entries that are on a log scale."""
        return self._repeat_for_entries([kind.log for kind in self.leaf_kinds])

    def options(self) -> np.ndarray:
        """Return the number of options of each entry, or 0 if it is neither categorical nor binary."""
        return self._repeat_for_entries([kind.count for kind in self.leaf_kinds])

    def strip_for_search(self) -> "Layout":
        """Return a layout with only what a search needs, and none of the user's names, classes or bounds."""
        # Each permutation gets a number of its own, so that two adjacent ones are not merged.
        ids = [kind.is_permutation * (1 + leaf) for leaf, kind in enumerate(self.leaf_kinds)]
        permutation_ids = self._repeat_for_entries(ids)
        entries = zip(permutation_ids.tolist(), self.is_log().tolist(), self.options().tolist(), strict=True)
        groups = [(*encoding, len(list(group))) for encoding, group in itertools.groupby(entries)]
        kinds = tuple(
            Kind("permutation") if permutation_id else Kind(log=log, options=tuple(range(n_options)))
            for permutation_id, log, n_options, _ in groups
        )
        shapes = tuple((length,) for *_, length in groups)
        structure = jax.tree.structure([0] * len(groups))
        return Layout(structure, shapes, ("float64",) * len(groups), self.integer, kinds)

    def _leaf_slices(self) -> Iterator[slice]:
        offsets = itertools.accumulate(map(math.prod, self.shapes), initial=0)
        return itertools.starmap(slice, itertools.pairwise(offsets))

    def _repeat_for_entries(self, by_leaf: list) -> np.ndarray:
        return np.repeat(by_leaf, list(map(math.prod, self.shapes)))

    def flatten(self, tree: Any, name: str = "x", xp: ModuleType = jnp) -> Any:
        """Encode a point, or points along leading axes, as `(..., n_var)` positions in an array of `xp`.

        `name` is what error messages call the points.
        """
        try:
            pairs = zip(self.structure.flatten_up_to(tree), self.leaf_kinds, strict=True)
            leaves = [kind.position(self._to_numbers(leaf, kind), xp) for leaf, kind in pairs]
        except (ValueError, TypeError) as error:
            requirement = (
                "have the structure of the variables"
                if self.kinds
                else "be numbers with the structure of the bounds"
            )
            raise ValueError(f"{name} must {requirement}: {error}") from None
        batch = leaves[0].shape[: max(leaves[0].ndim - len(self.shapes[0]), 0)]
        for leaf, shape in zip(leaves, self.shapes, strict=True):
            if leaf.shape != batch + shape:
                raise ValueError(f"{name} has shape {leaf.shape}, but one point has shape {shape}")
        flat_leaves = [
            leaf.reshape(*batch, math.prod(shape)) for leaf, shape in zip(leaves, self.shapes, strict=True)
        ]
        x = xp.concatenate(flat_leaves, axis=-1)
        self.check_permutations(x, name)
        return x

    def check_permutations(self, x: jax.Array | np.ndarray, name: str) -> None:
        """Raise if a row holds an invalid permutation, which was encoded as NaN. Traced rows always pass."""
        for span in () if has_tracer(x) else self.permutation_slices:
            for row in np.flatnonzero(np.isnan(np.asarray(x)[..., span.start]))[:1]:
                raise ValueError(
                    f"{name}, row {row}: {self.columns()[span.start].removesuffix('[0]')} is no permutation. "
                    f"It must hold each of 0 to {span.stop - span.start - 1} once"
                )

    def _to_numbers(self, leaf: Any, kind: Kind) -> jax.Array | np.ndarray:
        """Convert a leaf to an array, with categorical options replaced by their indices."""
        if has_tracer(leaf):
            return jnp.asarray(leaf)
        if not kind.options or (not self.host and np.asarray(leaf).dtype.kind in "iuf"):
            return np.asarray(leaf)
        if type(leaf) in (list, tuple) and kind.labels.dtype == object:  # An option may itself be a sequence.
            try:
                return np.array(kind.index(leaf))
            except ValueError:
                return np.array([self._to_numbers(item, kind) for item in leaf])
        return np.vectorize(kind.index, otypes=[int])(np.asarray(leaf, object))

    def split(self, x: jax.Array | np.ndarray) -> list[Any]:
        """Split `(..., n_var)` positions into those of each leaf."""
        spans = list(self._leaf_slices())
        if has_tracer(x) and len(spans) > 1:  # the gradient of each slice would be padded to the full length
            return jnp.split(x, [span.stop for span in spans[:-1]], axis=-1)
        return [x[..., span] for span in spans]

    def unflatten(self, x: jax.Array | np.ndarray, *, cast: bool = True, labels: bool | None = None) -> Any:
        """Decode `(..., n_var)` positions as the user's pytree of values.

        With `cast`, the values have JAX's dtypes. Without it they have NumPy's, and a declared variable's
        single value is a Python object. With `labels`, a categorical variable is given as its option and not
        its index. That is the default for NumPy positions of a host problem.
        """
        labels = self.host and isinstance(x, np.ndarray) if labels is None else labels
        leaves = []
        for piece, shape, dtype, kind in zip(
            self.split(x), self.shapes, self.dtypes, self.leaf_kinds, strict=True
        ):
            numpy_dtype = dtype if self.kinds else x.dtype
            leaf = kind.value(piece, jax.dtypes.canonicalize_dtype(dtype) if cast else numpy_dtype)
            leaf = (kind.labels[leaf] if labels and kind.options else leaf).reshape(x.shape[:-1] + shape)
            leaves.append(leaf.item() if self.kinds and not cast and not leaf.ndim else leaf)
        return self.structure.unflatten(leaves)

    def indices_to_options(self, tree: Any) -> Any:
        """Replace a host problem's categorical indices by their options, in values that are not traced."""
        if not self.host or has_tracer(tree):
            return tree
        pairs = zip(self.structure.flatten_up_to(tree), self.kinds, strict=True)
        return self.structure.unflatten(
            kind.labels[np.asarray(leaf)] if kind.options else leaf for leaf, kind in pairs
        )

    def names(self) -> list[str]:
        """Return the name of each entry in error messages."""
        if self.kinds:
            return self.columns()
        return self._name_entries(lambda path: f"x{jax.tree_util.keystr(path)}")

    def columns(self) -> list[str]:
        """Return the name of each entry in tables."""
        return self._name_entries(path_name)

    def _name_entries(self, format_path: Callable[[tuple], str]) -> list[str]:
        leaves = jax.tree.leaves_with_path(self.structure.unflatten(range(len(self.shapes))))
        return [
            f"{format_path(path)}{list(element) or ''}"
            for path, leaf in leaves
            for element in np.ndindex(self.shapes[leaf])
        ]
