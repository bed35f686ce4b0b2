"""The user's pytree of values outside, one flat vector of real positions inside."""

import dataclasses
import functools
import itertools
import math
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmopso._jax.tracing import has_tracer
from jmopso.core.kinds import Kind


def path_name(path: tuple) -> str:
    """`rate`, `layers[0].weight`, or `x` for a variable that stands alone."""
    name = "".join(f".{key.key}" if isinstance(getattr(key, "key", None), str) else str(key) for key in path)
    # A user's class opens from a file as a mapping from whole paths, which must get the same names.
    name = re.sub(r"\['(.*?)'\]", r".\1", name.replace(".[", "["))
    name = re.sub(r"<flat index (\d+)>", r"\1", name)
    return name[1:] if name.startswith(".") else f"x{name}"


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each leaf of the user's pytree lies in the flat vector, and what kind it is."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[str, ...]
    integer: tuple[int, ...] = ()
    kinds: tuple[Kind, ...] = ()  # none for a problem given by bounds
    host: bool = False  # outside tracing, a choice is then its option rather than its index

    def __getstate__(self) -> dict[str, Any]:
        """Without what its properties have cached, since its pickle names compiled programs."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @functools.cached_property
    def n_var(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def leaf_kinds(self) -> tuple[Kind, ...]:
        return self.kinds or (Kind(),) * len(self.shapes)

    @functools.cached_property
    def objects(self) -> tuple:
        """The options of its choices, where they are not plain numbers or text."""
        return tuple(o for kind in self.kinds if kind.labels.dtype == object for o in kind.options)

    def entry_kinds(self) -> list[Kind]:
        pairs = zip(self.leaf_kinds, self.shapes, strict=True)
        return [entry for kind, shape in pairs for entry in kind.entries(math.prod(shape))]

    def is_integer(self) -> np.ndarray:
        return np.isin(np.arange(self.n_var), self.integer)

    @functools.cached_property
    def orders(self) -> list[slice]:
        """Where each permutation lies."""
        edges = itertools.pairwise(itertools.accumulate(map(math.prod, self.shapes), initial=0))
        return [slice(*edge) for edge, kind in zip(edges, self.leaf_kinds, strict=True) if kind.is_order]

    def is_order(self) -> np.ndarray:
        return self._spread([kind.is_order for kind in self.leaf_kinds])

    def is_log(self) -> np.ndarray:
        return self._spread([kind.log for kind in self.leaf_kinds])

    def options(self) -> np.ndarray:
        """For each entry, how many unordered options it has, or 0."""
        return self._spread([kind.count for kind in self.leaf_kinds])

    def plain(self) -> "Layout":
        """All that a search needs, with none of the user's names, classes or limits."""
        order = self._spread([kind.is_order * (1 + leaf) for leaf, kind in enumerate(self.leaf_kinds)])
        entries = zip(order.tolist(), self.is_log().tolist(), self.options().tolist(), strict=True)
        runs = [(*kind, len(list(run))) for kind, run in itertools.groupby(entries)]
        kinds = tuple(
            Kind("permutation") if order else Kind(log=log, options=tuple(range(count)))
            for order, log, count, _ in runs
        )
        shapes = tuple((length,) for *_, length in runs)
        return Layout(
            jax.tree.structure([0] * len(runs)), shapes, ("float64",) * len(runs), self.integer, kinds
        )

    def _spread(self, by_leaf: list) -> np.ndarray:
        return np.repeat(by_leaf, list(map(math.prod, self.shapes)))

    def flatten(self, tree: Any, name: str = "x", xp: Any = jnp) -> Any:
        """A point, or points along leading axes, as `(..., n_var)` positions."""
        try:
            pairs = zip(self.structure.flatten_up_to(tree), self.leaf_kinds, strict=True)
            leaves = [kind.position(self._numbers(leaf, kind), xp) for leaf, kind in pairs]
        except (ValueError, TypeError) as error:
            what = (
                "have the structure of the variables"
                if self.kinds
                else "be numbers with the structure of the bounds"
            )
            raise ValueError(f"{name} must {what}: {error}") from None
        batch = leaves[0].shape[: max(leaves[0].ndim - len(self.shapes[0]), 0)]
        for leaf, shape in zip(leaves, self.shapes, strict=True):
            if leaf.shape != batch + shape:
                raise ValueError(f"{name} has shape {leaf.shape}, but one point has shape {shape}")
        rows = [
            leaf.reshape(*batch, math.prod(shape)) for leaf, shape in zip(leaves, self.shapes, strict=True)
        ]
        self.check_orders(x := xp.concatenate(rows, axis=-1), name)
        return x

    def check_orders(self, x: Any, name: str) -> None:
        for span in () if has_tracer(x) else self.orders:
            for row in np.flatnonzero(np.isnan(np.asarray(x)[..., span.start]))[:1]:
                raise ValueError(
                    f"{name}, row {row}: {self.columns()[span.start].removesuffix('[0]')} is no permutation. "
                    f"It must hold each of 0 to {span.stop - span.start - 1} once"
                )

    def _numbers(self, leaf: Any, kind: Kind) -> Any:
        if has_tracer(leaf):
            return jnp.asarray(leaf)
        if not kind.options or (not self.host and np.asarray(leaf).dtype.kind in "iuf"):
            return np.asarray(leaf)
        if type(leaf) in (list, tuple) and kind.labels.dtype == object:  # an option may itself be a sequence
            try:
                return np.array(kind.index(leaf))
            except ValueError:
                return np.array([self._numbers(item, kind) for item in leaf])
        return np.vectorize(kind.index, otypes=[int])(np.asarray(leaf, object))

    def unflatten(self, x: Any, *, cast: bool = True, labels: bool | None = None) -> Any:
        """`(..., n_var)` positions as the user's values: in JAX's dtypes with `cast`, else in NumPy's.

        Choices are given as options if `labels` is set, or by default for NumPy positions on the host.
        """
        labels = self.host and isinstance(x, np.ndarray) if labels is None else labels
        edges = itertools.pairwise(itertools.accumulate(map(math.prod, self.shapes), initial=0))
        leaves = []
        for (begin, end), shape, dtype, kind in zip(
            edges, self.shapes, self.dtypes, self.leaf_kinds, strict=True
        ):
            wide = dtype if self.kinds else x.dtype
            leaf = kind.value(x[..., begin:end], jax.dtypes.canonicalize_dtype(dtype) if cast else wide)
            leaf = (kind.labels[leaf] if labels and kind.options else leaf).reshape(x.shape[:-1] + shape)
            leaves.append(leaf.item() if self.kinds and not cast and not leaf.ndim else leaf)
        return self.structure.unflatten(leaves)

    def labelled(self, tree: Any) -> Any:
        """Values that left a traced function, with the host's options in place of their indices."""
        if not self.host or has_tracer(tree):
            return tree
        pairs = zip(self.structure.flatten_up_to(tree), self.kinds, strict=True)
        return self.structure.unflatten(
            k.labels[np.asarray(leaf)] if k.options else leaf for leaf, k in pairs
        )

    def names(self) -> list[str]:
        """What messages call each entry of the flat vector."""
        return self.columns() if self.kinds else self._named(lambda path: f"x{jax.tree_util.keystr(path)}")

    def columns(self) -> list[str]:
        """What tables call each entry."""
        return self._named(path_name)

    def _named(self, name: Any) -> list[str]:
        leaves = jax.tree.leaves_with_path(self.structure.unflatten(range(len(self.shapes))))
        return [
            f"{name(path)}{list(place) or ''}"
            for path, index in leaves
            for place in np.ndindex(self.shapes[index])
        ]
