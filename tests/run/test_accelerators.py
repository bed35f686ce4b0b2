"""What an accelerator would be given: the precision that is traced, the device, and the size of a block."""

import re
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmopso
from jmopso.run import devices
from tests.helpers import assert_close, every_algorithm_mostly_slow, flexible, output_of, start_python

SWARM = jmopso.DiversityMOPSO(size=20)


def make_recording_problem(rule):
    """A problem, and the precisions under which each of its functions and rules was traced."""
    seen = {}

    def note(name, value):
        seen.setdefault(name, set()).add(jax.config.jax_default_matmul_precision)
        return value

    if rule == "jvp":
        square = jax.custom_jvp(lambda x: x**2)
        square.defjvp(lambda x, dx: note("rule", (x[0] ** 2, 2 * x[0] * dx[0])))
    else:
        square = jax.custom_vjp(lambda x: x**2)
        square.defvjp(lambda x: note("forward", (x**2, x)), lambda x, g: note("rule", (2 * x * g,)))
    problem = jmopso.Problem(
        lambda x: note("objectives", square(x)),
        [0, 0],
        1,
        constraints=lambda x: note("constraints", square(x[0]) - 0.5),
        equalities=lambda x: note("equalities", x.sum() - 1),
        repair=lambda x: note("repair", x),
        differentiable=True,
    )
    return problem, seen


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["jvp", "vjp"])
@pytest.mark.parametrize("chosen", [None, "tensorfloat32"])
def test_the_users_functions_are_traced_at_the_highest_precision_or_at_theirs(rule, chosen):
    with jax.default_matmul_precision(chosen):
        problem, seen = make_recording_problem(rule)
        problem.evaluate(np.zeros((3, 2)))
        jax.eval_shape(lambda: jmopso.minimize(problem, jmopso.AdaptiveMOPSO(size=20), steps=2))
        jax.eval_shape(lambda: jmopso.polish(problem, jmopso.minimize(problem, SWARM, steps=1)))
    assert len(seen) >= 5 and set().union(*seen.values()) == {chosen or "highest"}


@every_algorithm_mostly_slow
def test_no_product_of_a_whole_run_is_left_at_the_default_precision(algorithm):
    problem = flexible(algorithm, options={"differentiable": True})
    text = jax.jit(lambda: jmopso.minimize(problem, algorithm, steps=2)).lower().as_text()
    products = re.findall(r"stablehlo\.dot_general .*", text)
    assert products and all("HIGHEST" in product for product in products)


DEVICES = """
import jax, jax.numpy as jnp, jmopso
from concurrent.futures import ThreadPoolExecutor
from jmopso.algorithms import stepping

seen, searched, first_state = set(), set(), stepping._first_state

def record_devices(*arguments):
    state = first_state(*arguments)
    searched.update(device.id for device in state.x.devices())
    return state

def look(x, key=None):
    array = jnp.zeros(1) if key is None else jax.random.uniform(key)
    seen.add((array.device.id, str(array.dtype), jax.config.jax_default_matmul_precision))
    return x

stepping._first_state, swarm = record_devices, jmopso.DiversityMOPSO(size=10)
with jax.default_device(jax.devices()[1]), ThreadPoolExecutor(1) as pool:
    jmopso.sweep(jmopso.Problem(look, [0, 0], 1, host=True, n_obj=2, noisy=True), swarm, seeds=2, steps=2)
    repaired = jmopso.Problem(abs, [0, 0], 1, host=True, n_obj=2, repair=look)
    jmopso.minimize(repaired, swarm, steps=2, workers=1, executor=pool)
    campaign = jmopso.Campaign(repaired, swarm, evaluations=20)
    campaign.tell(campaign.ask(), [1, 2])
print(searched, seen)
"""


@pytest.mark.slow
def test_a_host_search_runs_on_the_cpu_and_its_function_on_the_callers_device():
    """The second CPU device stands for the accelerator."""
    printed = output_of(start_python("-c", DEVICES, JAX_NUM_CPU_DEVICES="2"))
    assert printed.strip() == "{0} {(1, 'float32', None)}"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("error", "fits", "blocks"),
    [
        (jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: while autotuning"), 3, [3, 2, 2]),
        (MemoryError(), 2, [1] * 7),
        (MemoryError(), 0, None),
        (jax.errors.JaxRuntimeError("INTERNAL: a bug"), 3, None),
    ],
)
def test_a_block_is_halved_when_the_compiler_runs_out_of_memory(error, fits, blocks, monkeypatch):
    made = []

    def sized(program, plan, problem, runs, width, sharding):
        if width > fits:
            raise error
        return 0

    def vmapped(plan, problem, seeds, host, max_block):
        made.append(
            devices.make_sharded_engine(
                plan, problem, seeds, jax.devices(), vectorize=True, max_block=max_block
            )
        )
        return made[-1]

    monkeypatch.setattr(devices, "_measure_memory", sized)
    monkeypatch.setattr(devices, "make_engine", vmapped)
    problem = jmopso.Problem(jnp.square, [0, 0], 1)
    if blocks is None:
        with pytest.raises(type(error)):
            jmopso.sweep(problem, SWARM, seeds=7, steps=1)
    else:
        assert len(jmopso.sweep(problem, SWARM, seeds=7, steps=1)) == 7
        assert list(map(len, made[0].blocks)) == blocks


@pytest.mark.parametrize("every", [None, *(pytest.param(n, marks=pytest.mark.slow) for n in (3, 25))])
def test_a_sweep_of_fixed_length_compiles_only_loops_of_fixed_length(every, monkeypatch):
    def run(**options):
        record = every and jmopso.Record(lambda state: state.step, every=every)
        return jmopso.sweep(
            jmopso.Problem(jnp.square, [0, 0], 1), SWARM, seeds=3, steps=53, record=record, **options
        )

    def vmapped(plan, problem, seeds, host, max_block):
        return devices.make_sharded_engine(plan, problem, seeds, jax.devices(), vectorize=True)

    def sized(program, *rest):
        def compiled(*arguments):
            texts.append(program.compiled(*arguments).as_text())
            return program.compiled(*arguments)

        return measure(types.SimpleNamespace(compiled=compiled), *rest)

    texts, measure = [], devices._measure_memory
    monkeypatch.setattr(devices, "make_engine", vmapped)
    monkeypatch.setattr(devices, "_measure_memory", sized)
    fixed, watched = run(), run(stop=jmopso.TimeLimit(600))
    assert_close((fixed.f, fixed.history), (watched.f, watched.history))
    assert fixed.state.step.tolist() == [53] * 3
    loops = [re.findall(r" while\(.*", text) for text in texts]
    assert [all("known_trip_count" in loop for loop in each) for each in loops] == [True, False]
