"""The one dominance rule: non-finite is worst; then lower violation; then Pareto dominance.

These kernels take minimised objectives that have been through `clean`. `pareto` is their public face.
"""

import jax
import jax.numpy as jnp
from jax import lax

from jmopso import pairs
from jmopso.pairs import Columns, columns, count, every, indices, some, take

_BLOCK = 256


def clean(f: jax.Array, violation: jax.Array, mask: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Rows that are masked out or not finite become +inf throughout, and so rank last."""
    usable = mask & every(map(jnp.isfinite, columns(f))) & (violation < jnp.inf)
    return jnp.where(usable[:, None], f, jnp.inf), jnp.where(usable, jnp.maximum(violation, 0), jnp.inf)


def no_worse(a: Columns, b: Columns) -> jax.Array:
    return every(p <= q for p, q in zip(a, b, strict=True))


def better_somewhere(a: Columns, b: Columns) -> jax.Array:
    return some(p < q for p, q in zip(a, b, strict=True))


def pareto_dominates(a: Columns, b: Columns) -> jax.Array:
    return no_worse(a, b) & better_somewhere(a, b)


def strongly_dominates(a: Columns, b: Columns) -> jax.Array:
    return every(p < q for p, q in zip(a, b, strict=True))


def dominates(a: Columns, b: Columns, *, strongly: bool = False) -> jax.Array:
    """Whether `a` dominates `b`, each given as its violation followed by its objectives."""
    in_objectives = strongly_dominates if strongly else pareto_dominates
    return (a[0] < b[0]) | ((a[0] == b[0]) & in_objectives(a[1:], b[1:]))


def first_front(
    f: jax.Array, violation: jax.Array, *, weak: bool = False, distinct: bool = False
) -> jax.Array:
    """The finite rows that nothing dominates; with `distinct`, only the first of equal rows."""
    # Only the least violation can be on the front, which takes violation out of the pair pass.
    eligible = (violation == pairs.fold(jnp.minimum, violation)) & (violation < jnp.inf)
    own = [jnp.where(eligible, column, jnp.inf) for column in columns(f)]
    if len(f) > pairs.DENSE and len(own) == 2 and not weak:
        return eligible & _staircase(*own, distinct=distinct)
    if not distinct:
        return eligible & (pairs.how_many(strongly_dominates if weak else pareto_dominates, own, own) == 0)

    def displaces(a: Columns, b: Columns) -> jax.Array:
        return no_worse(a[1:], b[1:]) & better_somewhere(a, b)

    own = [indices(len(f)), *own]
    return eligible & (pairs.how_many(displaces, own, own) == 0)


def _staircase(f1: jax.Array, f2: jax.Array, *, distinct: bool) -> jax.Array:
    """The first front of two objectives by one sort: the rows that lower the running minimum of f2."""
    order = pairs.order(f1, f2)
    f1, f2 = take((f1, f2), order)
    kept = f2 < jnp.concatenate([jnp.full(1, jnp.inf, f2.dtype), lax.cummin(f2)[:-1]])
    if not distinct:
        kept = take(kept, lax.cummax(jnp.where(_differs([f1, f2]), indices(len(f1)), 0)))
    return take(kept, pairs.invert(order))


def _differs(sorted_columns: Columns) -> jax.Array:
    """Whether each row differs from the one before it."""
    return jnp.concatenate([jnp.ones(1, bool), some(c[1:] != c[:-1] for c in sorted_columns)])


def ranks(
    f: jax.Array, violation: jax.Array, needed: int | None = None, *, distinct: bool = False
) -> jax.Array:
    """The index of each row's front. Rows after the best `needed` may share one last rank.

    With `distinct`, a row dominates its later copies, so that no front holds two equal rows.
    """
    if len(f) <= pairs.DENSE:
        order_of_copies = [indices(len(f)).astype(f.dtype)] if distinct else []
        return _peel(
            [violation, *columns(f), *order_of_copies], f.shape[1], len(f) if needed is None else needed
        )
    order = pairs.order(violation, *columns(f))
    rows = take([violation, *columns(f)], order)
    is_new = jnp.ones(len(f), bool) if distinct else _differs(rows)
    sorted_ranks = (_patience if f.shape[1] <= 2 else _blockwise)(rows, is_new)
    return take(sorted_ranks, pairs.invert(order))


def _peel(rows: Columns, n_obj: int, needed: int) -> jax.Array:
    """Take off one front after another. Dominators are packed 32 to a word, so a peel costs little."""
    n = len(rows[0])
    bit = jnp.uint32(1) << jnp.arange(32, dtype=jnp.uint32)

    def in_words(column: jax.Array, padding: float | bool) -> jax.Array:
        return jnp.pad(column, (0, -n % 32), constant_values=padding).reshape(-1, 32)

    def pack(flags: jax.Array) -> jax.Array:
        return jnp.where(flags, bit[None, :, None], 0).sum(axis=1, dtype=jnp.uint32)

    others, own = pairs.settled(([in_words(column, jnp.inf) for column in rows], list(rows)))
    a, b = [column[:, :, None] for column in others], [column[None, None, :] for column in own]
    in_objectives = no_worse(a[1 : n_obj + 1], b[1 : n_obj + 1]) & better_somewhere(a[1:], b[1:])
    dominators = pack((a[0] < b[0]) | ((a[0] == b[0]) & in_objectives))

    def peel(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        rank, left = carry
        left = (dominators & pack(in_words(left, False)[:, :, None])).max(axis=0) != 0
        return rank + left.astype(jnp.int32), left

    start = (jnp.zeros(n, jnp.int32), jnp.ones(n, bool))
    return lax.while_loop(lambda carry: count(carry[1]) > n - needed, peel, start)[0]


def _patience(rows: Columns, is_new: jax.Array) -> jax.Array:
    """Ranks of sorted rows in two objectives: each joins the first front whose last f2 is above its own."""
    n = len(rows[0])
    depth = n.bit_length()

    def place(carry: tuple, row: tuple) -> tuple[tuple, jax.Array]:
        tails, fronts, floor, previous = carry
        f2, is_new, violates_more = row
        floor = jnp.where(violates_more, fronts, floor)

        def halve(_: jax.Array, span: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            low, high = span
            middle = (low + high) // 2
            dominated = (low < high) & (tails[middle] <= f2)
            return jnp.where(dominated, middle + 1, low), jnp.where(dominated, high, middle)

        rank = jnp.where(is_new, lax.fori_loop(0, depth, halve, (floor, fronts))[0], previous)
        tails = lax.dynamic_update_index_in_dim(tails, f2, rank, 0)
        return (tails, jnp.maximum(fronts, rank + 1), floor, rank), rank

    zero = jnp.uint32(0)
    start = (jnp.zeros(n + 1, rows[-1].dtype), zero, zero, zero)
    return lax.scan(place, start, (rows[-1], is_new, _differs(rows[:1])))[1].astype(jnp.int32)


def _blockwise(rows: Columns, is_new: jax.Array) -> jax.Array:
    """Ranks of sorted rows, block by block: one more than the highest rank among a row's dominators."""
    n = len(rows[0])
    # The sort has settled the first objective. Its place goes to a number that only copies share.
    rows = [jnp.cumsum(is_new, dtype=jnp.int32), rows[0], *rows[2:]]
    blocks = [jnp.pad(column, (0, -n % _BLOCK), mode="edge").reshape(-1, _BLOCK) for column in rows]

    def above(earlier: jax.Array, block: jax.Array, rank: jax.Array) -> jax.Array:
        a, b = [c[earlier][:, None] for c in blocks], [c[block][None, :] for c in blocks]
        dominated = (a[0] < b[0]) & ((a[1] < b[1]) | no_worse(a[2:], b[2:]))
        return jnp.where(dominated, rank[:, None] + 1, 0).max(axis=0)

    def settle(block: jax.Array, ranks: jax.Array) -> jax.Array:
        floor = lax.fori_loop(
            0, block, lambda i, rank: jnp.maximum(rank, above(i, block, ranks[i])), ranks[block]
        )
        _, rank = lax.while_loop(
            lambda pair: jnp.any(pair[0] != pair[1]),
            lambda pair: (pair[1], jnp.maximum(floor, above(block, block, pair[1]))),
            (floor - 1, floor),
        )
        return ranks.at[block].set(rank)

    return lax.fori_loop(0, len(blocks[0]), settle, jnp.zeros(blocks[0].shape, jnp.int32)).reshape(-1)[:n]
