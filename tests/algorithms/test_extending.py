"""Algorithms and operators that users write."""

import ast
import dataclasses
import importlib
from typing import NamedTuple

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmopso
from jmopso.algorithms import BY_NAME
from jmopso.parts import Points, survival
from tests.helpers import ROOT, by_hand, flexible, output_of, start_python


class JitterMemory(NamedTuple):
    best: Points
    counter: jax.Array


class Jitter(jmopso.Algorithm):
    size: int = 12
    radius: float = 0.1
    fault: str = ""

    def begin(self, x, space, draws):
        return JitterMemory(Points.empty(x, space.n_obj), 0)

    def learn(self, state, new, draws):
        pool = state.memory.best.joined(new)
        best = pool.take(survival.by_crowding(pool, self.size + (self.fault == "grows")))
        best = best._replace(x=new.x) if self.fault == "mismatch" else best
        counter = state.memory.counter + 1
        return JitterMemory(best, counter.astype(float) if self.fault == "dtype" else counter)

    def propose(self, state, draws):
        x = state.memory.best.x
        u = (
            np.random.default_rng().random(x.shape, np.float32)
            if self.fault == "numpy"
            else draws.uniform(x.shape)
        )
        if self.fault == "branches" and state.step > 2:
            u = 1 - u
        x = x + (50 if self.fault == "leaves" else self.radius) * (u - 0.5) * state.space.width
        return x if self.fault == "leaves" else state.space.clip(x), state.memory


class Retracing(Jitter):
    shape: object = dataclasses.field(init=False, default_factory=lambda: lambda x: x)


@pytest.mark.parametrize(
    ("algorithm", "message"),
    [
        (Jitter(fault="grows"), r"learn changed the shape of memory.best.x from \(12, 3\) to \(13, 3\)"),
        (Jitter(fault="dtype"), "dtype of memory.counter from int32 to float32"),
        (Jitter(fault="branches"), "cannot take a step"),
        (Jitter(fault="leaves"), r"out of bounds at step 1: x\["),
        (Jitter(fault="mismatch"), "not those of its positions"),
        (Jitter(fault="numpy"), "not pure"),
        (Retracing(), "retraces"),
        (jmopso.Algorithm(), "needs a method begin"),
    ],
)
def test_check_algorithm_names_the_mistake(algorithm, message):
    with pytest.raises(AssertionError, match=message):
        jmopso.check_algorithm(algorithm)


def test_float_settings_are_traced_and_the_others_are_static():
    assert jax.tree.leaves(Jitter(radius=2)) == [2.0]


def test_float_settings_are_validated():
    with pytest.raises(TypeError, match="radius must be a number"):
        Jitter(radius="far")


def test_vmap_maps_over_a_float_setting():
    problem = flexible(Jitter(), constraint=(-1, 0, 0.2))
    results = jax.vmap(lambda radius: jmopso.minimize(problem, Jitter(radius=radius), steps=30))(
        jnp.array([0.0, 0.2])
    )
    still, moving = (jmopso.indicators.hypervolume(f, [1, 1]) for _, f in results.fronts())
    assert moving > max(still, 0.42) and results.x[1, :, 0].min() >= 0.2


def test_a_class_from_a_notebook_can_be_sent_to_another_process(tmp_path):
    class Local(jmopso.NSGA2):
        radius: float = 0.5

    (tmp_path / "sent").write_bytes(cloudpickle.dumps(Local(size=7)))
    code = (
        "import jax, pickle; a = pickle.load(open('sent', 'rb')); print(jax.tree.map(abs, a).radius, a.size)"
    )
    assert output_of(start_python("-c", code, cwd=tmp_path)).split() == ["0.5", "7"]


@pytest.mark.parametrize("cls", [jmopso.NSGA2, jmopso.MOEAD])
def test_variation_gets_parents_with_their_values_and_is_clipped(cls):
    def copy_f(key, x, f, lower, upper):
        return jnp.stack([-f[:, 0] - x[:, 0] + 0.5, 5 * upper[1] + 0 * x[:, 1]], axis=1)

    problem = jmopso.Problem(lambda x: (-x[0], x.sum()), [0, 0], [1, 2])
    _, asked = by_hand(cls(size=9, variation=copy_f), problem, 2)
    np.testing.assert_allclose(asked[1], [[0.5, 2]] * 9, atol=1e-6)


@pytest.mark.parametrize("cls", [jmopso.NSGA2, jmopso.MOEAD])
def test_an_invalid_variation_operator_is_refused(cls):
    problem = jmopso.Problem(lambda x: (-x[0], x.sum()), [0, 0], [1, 2])
    with pytest.raises(ValueError, match=r"shaped like x, \(9, 2\), not shape \(2,\)"):
        by_hand(cls(size=9, variation=lambda key, x, *_: x[0]), problem, 1)
    with pytest.raises(TypeError, match="variation must be a function"):
        cls(variation="sbx")


@pytest.mark.parametrize("cls", [jmopso.SMPSO, jmopso.FPOMOPSO])
def test_every_archive_swarm_takes_a_leader_function(cls):
    algorithm = cls(size=5, leader=lambda key, f, archive_f, mask: archive_f)
    with pytest.raises(ValueError, match="leader must return 5 integer rows"):
        by_hand(algorithm, flexible(algorithm), 1)


def test_the_published_algorithms_use_only_public_parts():
    published = set(BY_NAME.values()) - {
        jmopso.AdaptiveMOPSO,
        jmopso.ParetoDescent,
    }  # ours stay free to change
    manual = (ROOT / "docs" / "extending.md").read_text(encoding="utf-8")
    for module in {importlib.import_module(cls.__module__) for cls in published}:
        parts = {}
        for node in ast.walk(ast.parse((ROOT / f"{module.__name__.replace('.', '/')}.py").read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jmopso"):
                source = importlib.import_module(node.module)
                for name in (alias.name for alias in node.names):
                    if node.module.startswith("jmopso.parts"):
                        assert name in source.__all__ and f"`{name}`" in manual
                        parts[name] = getattr(source, name)
                    elif not node.module.startswith("jmopso.algorithms"):
                        assert name in (*jmopso.__all__, "Memory"), f"{module.__name__} imports {name}"
            elif isinstance(node, ast.Attribute) and hasattr(
                parts.get(getattr(node.value, "id", "")), "__all__"
            ):
                assert node.attr in parts[node.value.id].__all__ and f"`{node.attr}`" in manual
