"""The moves for orders, against the same moves on lists."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmopso
from jmopso.kernels import sequences
from jmopso.parts import Draws, Space, orders

ROWS = 300


def moved(move, n):
    """Parents, mates and children, each as the items in order."""
    own, mates = np.random.default_rng(n).uniform(size=(2, ROWS, n)).argsort().astype("f4")
    space = Space.of(jmopso.Problem(None, variables=jmopso.Permutation(n), n_obj=2))
    draws = Draws(jnp.zeros(2, jnp.uint32), 0)
    places = orders.reordered(draws, jnp.asarray(own), jnp.asarray(mates), jnp.full(ROWS, move), space)
    assert (np.sort(places) == np.arange(n)).all()
    return zip(*(np.argsort(rows).tolist() for rows in (own, mates, np.asarray(places))), strict=True)


def reversals(part, _):
    return [part[::-1]]


def shifts(part, _):
    return [part[cut:] + part[:cut] for cut in range(len(part))]


def swaps(part, _):
    return [[part[-1], *part[1:-1], part[0]]]


def crosses(part, mate):
    return [sorted(part, key=mate.index)]


FORMS = (reversals, shifts, swaps, reversals, shifts, swaps, crosses)


@pytest.mark.parametrize("move", orders.MOVES)
def test_a_move_changes_one_stretch_as_its_name_says(move):
    changed = 0
    for own, mate, child in moved(move, 9):
        stretches = itertools.combinations(range(9), 2)
        assert any(
            child == own[:i] + part + own[j + 1 :]
            for i, j in stretches
            for part in FORMS[move](own[i : j + 1], mate)
        )
        changed += child != own
    assert changed > ROWS / 2


def neighbours(order):
    return {frozenset(pair) for pair in zip(order, order[1:] + order[:1], strict=True)}


def places(order):
    return set(enumerate(order))


@pytest.mark.parametrize(
    ("move", "traits"),
    [(orders.JOIN_BY_REVERSING, neighbours), (orders.JOIN_BY_SHIFTING, neighbours), (orders.PLACE, places)],
)
def test_a_guided_move_borrows_from_the_mate(move, traits):
    gained = [bool(traits(child) & traits(mate) - traits(own)) for own, mate, child in moved(move, 30)]
    assert np.mean(gained) > 0.95  # the two ends of a tour are neighbours already


@pytest.mark.parametrize("n", [1, 2, 3])
def test_the_shortest_orders_stay_orders(n):
    assert all(len(list(moved(move, n))) == ROWS for move in orders.MOVES)
    assert all(child == own for own, _, child in moved(-1, n))


def test_keys_give_numpys_order_with_or_without_a_sort():
    keys = np.random.default_rng(0).uniform(0, 9, (20, 10)).astype("f4")
    for rows in (keys, keys.round(), keys.argsort().astype("f4")):
        for items in (sequences.items, jax.vmap(sequences.items)):
            np.testing.assert_array_equal(items(jnp.asarray(rows)), rows.argsort(kind="stable"))
