"""`ParetoDescent` on neural networks, beside the default algorithm and the loops that a user would write."""

import functools
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jmopso
from benchmarks.common.machine import describe_machine
from benchmarks.common.tables import Table
from benchmarks.common.timing import run_process, time_call
from benchmarks.problems import networks

SEEDS = 3


def make_solvers(task: networks.Task) -> dict:
    """Return functions from a seed to stacked networks."""

    def ours(algorithm, gradients, bound):
        make_problem = functools.cache(lambda: networks.make_problem(task, gradients=gradients, bound=bound))

        def solve(seed):
            start = starts[seed] if algorithm else None
            options = {"start": start, "key": seed, "evaluations": networks.EVALUATIONS}
            return jmopso.minimize(make_problem(), algorithm, **options).front()[0]

        return solve

    def by_hand(gradients):
        loop = jax.jit(lambda key: networks.by_hand(task, key, gradients))
        return lambda seed: jax.block_until_ready(loop(keys[seed]))

    starts, keys = (
        [networks.draw_starts(task, seed) for seed in range(SEEDS)],
        list(map(jax.random.key, range(SEEDS))),
    )
    return {
        "`ParetoDescent`": ours(jmopso.ParetoDescent(), True, 10),
        "Adam by hand": by_hand(True),
        "`ParetoDescent` without gradients": ours(jmopso.ParetoDescent(), False, 10),
        "An evolution strategy by hand": by_hand(False),
        "The default, with gradients": ours(None, True, 1),
    }


def measure_networks(only: list[str] | None = None, repeats: int = 2) -> Table:
    jax.config.update("jax_enable_compilation_cache", False)  # a first call then compiles everything
    rows = [["Task", "Method", "Hypervolume", "Its range", "First call, s", "Warm, s"]]
    for name in only or networks.TASKS:
        task = networks.TASKS[name]()
        solvers = make_solvers(task)
        if name == "autoencoder":  # the default would take minutes
            del solvers["The default, with gradients"]
        first = {label: time_call(solve, 0)[1] for label, solve in solvers.items()}
        volumes, seconds = {label: {} for label in solvers}, {label: [] for label in solvers}
        for repeat in range(repeats):
            for seed in range(SEEDS):
                for label, solve in list(solvers.items())[
                    : 2 if repeat else None
                ]:  # only their times are close
                    nets, time = time_call(solve, seed)
                    seconds[label].append(time)
                    padded = jax.tree.map(
                        lambda leaf: leaf[np.arange(100) % len(leaf)], nets
                    )  # one shape compiles once
                    volumes[label][seed] = volumes[label].get(seed) or networks.volume(task, padded)
        for index, label in enumerate(solvers):
            low, median, high = np.quantile(list(volumes[label].values()), [0, 0.5, 1])
            figures = (
                f"{median:.3f}",
                f"{low:.3f} to {high:.3f}",
                f"{first[label]:.1f}",
                f"{np.median(seconds[label]):.2f}",
            )
            rows.append(["" if index else f"`{name}`", label, *figures])
    return Table(rows, f"Medians of {SEEDS} seeds. {describe_machine('optax')}")


def measure_million() -> Table:
    rows = [
        [
            "Weights",
            "The points kept, GB",
            "Peak memory of the process, GB",
            "XLA's compiling, s",
            "A step, ms",
        ]
    ]
    for width in (30, 1000):
        with tempfile.TemporaryDirectory() as folder:
            peak = run_process("-m", __name__, width, Path(folder) / "figures")
            weights, compiling, step = np.loadtxt(Path(folder) / "figures")
        rows.append(
            [
                f"{weights:,.0f}",
                f"{100 * 4 * weights / 1e9:.2g}",
                f"{peak:.2f}",
                f"{compiling:.1f}",
                f"{1e3 * step:.1f}",
            ]
        )
    return Table(rows, describe_machine())


def _run_wide_network(width: int, steps: int = 40) -> tuple[int, float, float]:
    """Return the number of weights, and the seconds of compiling and of a step."""
    inputs = jax.random.normal(jax.random.key(0), (16, 4))

    def objectives(net):
        outputs = networks.apply(net, inputs)[:, 0]
        return jnp.stack([jnp.mean((outputs - inputs[:, column]) ** 2) for column in (0, 1)])

    task = networks.Task(objectives, networks.layers(4, width, width, 1), [])
    problem, start = networks.make_problem(task, gradients=True), task.init(jax.random.key(0))
    compiling = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(seconds * event.endswith("backend_compile_duration"))
    )
    _, short, long = [
        time_call(
            lambda n=n: jmopso.minimize(problem, jmopso.ParetoDescent(), start=start, steps=n).why_ended
        )[1]
        for n in (1, 1, 1 + steps)
    ]
    return problem.n_var, sum(compiling), (long - short) / steps


if __name__ == "__main__":
    np.savetxt(sys.argv[2], _run_wide_network(int(sys.argv[1])))
