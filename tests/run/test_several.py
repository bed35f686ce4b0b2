"""A sweep of several algorithms. Each row is compared with that algorithm's sweep alone."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot

import jmopso
from jmopso import SMPSO, Record, indicators, plots, sweep
from jmopso.run import devices, job
from tests.helpers import SIZE, assert_close, assert_same

ZDT1 = jmopso.problems.get("zdt1")
GRID = {"slow": SMPSO(size=SIZE, inertia=0.1), "fast": SMPSO(size=SIZE, inertia=0.9)}
MIXED = {"slow": GRID["slow"], "genetic": jmopso.NSGA2(size=SIZE), "fast": GRID["fast"]}
OPTIONS = {"seeds": [3, 1, 4], "steps": 5}
pytestmark = pytest.mark.xdist_group("several")


def vmapped(plan, problem, runs, host, max_block):
    return devices.make_sharded_engine(plan, problem, runs, jax.devices(), vectorize=True, max_block=4)


@pytest.fixture(scope="module")
def mixed():
    return sweep(ZDT1, MIXED, **OPTIONS)


def test_each_row_is_the_algorithms_own_sweep(mixed):
    assert mixed.f.shape == (3, 3, SIZE, 2) and mixed.labels == tuple(MIXED) and mixed.state is None
    for position, (label, algorithm) in enumerate(MIXED.items()):
        alone = sweep(ZDT1, algorithm, **OPTIONS)
        assert type(mixed[label]) is jmopso.Result
        assert_same(mixed[label], alone)
        assert_same(mixed[position, 2], alone[2])
    assert not np.array_equal(mixed.f[0], mixed.f[2])


def test_a_grid_is_one_batch_with_one_state(monkeypatch):
    calls, run = [], job.Job.run
    monkeypatch.setattr(
        job.Job, "run", lambda self, keys, **k: calls.append(len(keys)) or run(self, keys, **k)
    )
    results = sweep(ZDT1, GRID, **OPTIONS)
    assert calls == [6] and results.state.seed.tolist() == [[3, 1, 4]] * 2


@pytest.mark.slow
@pytest.mark.parametrize("way", ["blocks", "fused", "accelerator", "jit"])
def test_every_driver_gives_each_run_its_own_coefficients(way, monkeypatch):
    grid, options = jmopso.Study.grid(GRID["slow"], inertia=[0.1, 0.5, 0.9]), {"seeds": 3, "steps": 3}
    alone = [sweep(ZDT1, algorithm, **options).f for algorithm in grid.values()]
    monkeypatch.setattr(devices, "_MIN_STEPS_TO_FUSE", 0)
    if way == "blocks":
        monkeypatch.setattr(devices, "count_cores", lambda: 2)
        monkeypatch.setattr(devices, "_SEEDS_PER_CALL", 2)
    if way == "accelerator":
        monkeypatch.setattr(devices, "make_engine", vmapped)
    results = (jax.jit if way == "jit" else lambda f: f)(lambda each: sweep(ZDT1, each, **options))(grid)
    assert_close([results[label].f for label in grid], alone, 1e-4)


def test_indexing_and_tables_know_both_axes(mixed):
    assert mixed[1:].labels == ("genetic", "fast") and mixed[["fast", "slow"]].state is not None
    assert_same(mixed["fast", -1].f, mixed.f[2, 2])
    assert_same(mixed[:, 1].f, mixed.f[:, 1])
    assert_same(mixed[:, 1]["genetic"], mixed[1, 1])
    table = mixed.table()
    assert list(table.columns[:2]) == ["algorithm", "seed"] and len(table) == mixed.mask.sum()
    rows = table[(table.algorithm == "fast") & (table.seed == 1)]
    np.testing.assert_array_equal(rows[["f1", "f2"]], mixed.fronts()[7][1])
    assert set(mixed[:, 2].table().seed) == {4} and "algorithms: 3, runs: 9" in repr(mixed)
    with pytest.raises(KeyError, match="Did you mean 'fast'"):
        mixed["fats"]
    with pytest.raises(IndexError):
        mixed[0, 3]


def test_it_is_saved_and_started_from(mixed, tmp_path):
    jmopso.save(tmp_path / "all.npz", mixed)
    loaded = jmopso.load(tmp_path / "all.npz")
    assert loaded.labels == mixed.labels and loaded.table().equals(mixed.table())
    assert_same(loaded["genetic"], mixed["genetic"])
    warm = jmopso.minimize(ZDT1, GRID["slow"], start=loaded, steps=1)
    assert warm.f[:, 1].min() == mixed.f[..., 1].min()


def test_indicators_give_a_value_for_each_run(mixed):
    front = ZDT1.pareto_front(50)
    for indicator, arguments in [
        (indicators.hypervolume, [[2, 9]]),
        (indicators.igd_plus, [front]),
        (indicators.spacing, []),
    ]:
        values = indicator(mixed, *arguments)
        np.testing.assert_allclose(values.ravel(), [indicator(f, *arguments) for _, f in mixed.fronts()])
        assert values.shape == (3, 3) and indicator(mixed[1, 2], *arguments) == values[1, 2]
    traced = jax.jit(lambda result: indicators.hypervolume(result, [2, 9]))(mixed)
    assert_close(traced, indicators.hypervolume(mixed, [2, 9]))


def test_plots_label_each_algorithm(mixed):
    for ax in (
        plots.front(mixed),
        plots.parallel_coordinates(mixed),
        plots.attainment(mixed, percentiles=[50]),
    ):
        assert [text.get_text().split()[0] for text in ax.get_legend().get_texts()] == list(MIXED)
    assert [text.get_text() for text in plots.boxes(mixed).get_yticklabels()] == list(MIXED)
    pyplot.close("all")


def test_bad_input_is_refused_before_anything_runs(monkeypatch, tmp_path):
    monkeypatch.setattr(job.Job, "run", None)
    host = jmopso.Problem(np.square, [0, 0], 1, host=True, n_obj=2)
    for problem, algorithms, options, message in [
        (ZDT1, [GRID["slow"], jmopso.NSGA2(size=8)], {}, "keeps 20 and 'NSGA2' keeps 8.*Study"),
        (ZDT1, list(GRID.values()), {}, "two of the algorithms are called 'SMPSO'"),
        (ZDT1, {}, {}, "algorithms is empty"),
        (ZDT1, [GRID["slow"], SMPSO], {}, "must be an instance"),
        (ZDT1, [GRID["slow"], jmopso.PSO(size=SIZE)], {}, "PSO takes 1 objective"),
        (host, GRID, {"ledger": tmp_path / "calls.csv"}, "a ledger of its own"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            sweep(problem, algorithms, **OPTIONS, **options)


def test_an_interrupted_sweep_resumes_from_one_checkpoint(tmp_path):
    calls, fails_at = [], [2 * 3 * SIZE * 2 - 30]

    def objectives(x):
        calls.append(x)
        if len(calls) in fails_at:
            raise KeyboardInterrupt
        return {"f1": x[0], "f2": 1 - x[0] + x[1], "total": x.sum()}

    problem = jmopso.Problem(objectives, [0, 0], 1, host=True, n_obj=2)
    options = {"seeds": 2, "steps": 3, "checkpoint": tmp_path / "run.npz"}
    with pytest.raises(KeyboardInterrupt) as caught:
        sweep(problem, MIXED, **options)
    assert caught.value.result.labels == jmopso.load(tmp_path / "run.npz").labels == ("slow", "genetic")
    resumed = sweep(problem, MIXED, **options)
    assert len(calls) <= 3 * 2 * 3 * SIZE + SIZE  # the interrupted step is repeated, and no other
    assert (
        resumed.table().equals(sweep(problem, MIXED, seeds=2, steps=3).table()) and "total" in resumed.table()
    )


def test_a_checkpoint_of_batches_belongs_to_all_their_settings(mixed, tmp_path):
    options = OPTIONS | {"checkpoint": tmp_path / "run.npz"}
    first = sweep(ZDT1, MIXED, **options, stop=lambda state: state.step >= 2)
    assert (first.evaluations == 2 * SIZE).all()
    stored = (tmp_path / "run.npz").read_bytes()
    for algorithms, message in [
        (MIXED | {"fast": dataclasses.replace(GRID["fast"], inertia=0.8)}, "inertia of 'fast' differs"),
        (dict(reversed(MIXED.items())), "labels differs"),
        (GRID, "call differs"),
        (GRID["slow"], "differs"),
    ]:
        with pytest.raises(ValueError, match=message):
            sweep(ZDT1, algorithms, **options)
    assert (tmp_path / "run.npz").read_bytes() == stored
    assert_same(sweep(ZDT1, MIXED, **options), mixed)


@pytest.mark.slow
def test_histories_of_different_lengths_are_padded_only_in_the_stack(capsys):
    algorithms = {"small": jmopso.ArchiveMOPSO(size=10, archive_size=SIZE), "large": GRID["slow"]}
    record = Record(lambda state: jnp.asarray(state.step))
    results = sweep(
        ZDT1, algorithms, seeds=2, evaluations=40, record=record, progress=True, stop=jmopso.TimeLimit(600)
    )
    assert results.history[:, 0].tolist() == [[1, 2, 3, 4], [1, 2, 2, 2]]
    assert results["large"].history.tolist() == [[1, 2]] * 2 and "100%" in capsys.readouterr().err
