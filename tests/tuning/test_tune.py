"""`tune`, mostly on an algorithm whose best settings are known, since it only samples around a point."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import jmopso
from jmopso import Choice, Integer, Real, cli, tune
from jmopso.parts import Points
from jmopso.parts.settings import choice, coefficient
from jmopso.run import job
from jmopso.tuning import runner, sampling
from jmopso.tuning.scoreboard import Outcome, Scoreboard
from jmopso.tuning.settings import SettingSpace
from tests.helpers import ROOT
from tests.test_docs import blocks

pytestmark = pytest.mark.xdist_group("tune")


class Memory(NamedTuple):
    best: Points


class Guess(jmopso.Algorithm):
    """It spreads x0 over its range, and guesses x1."""

    size: int = 4
    guess: float = coefficient(0.9, most=1)
    unused: float = coefficient(0.5)
    manner: str = choice("plain", ["plain", "careless"])

    def begin(self, x, space, draws):
        return Memory(Points.empty(x, space.n_obj))

    def learn(self, state, new, draws):
        return Memory(new)

    def propose(self, state, draws):
        noise = (0.02 if self.manner == "plain" else 0.5) * draws.uniform((self.size,))
        return jnp.stack([jnp.linspace(0, 1, self.size), self.guess + noise - 0.01], 1), state.memory


def objectives(x, args):
    return args["scale"] * (jnp.stack([x[0], 1 - x[0]]) + args["steep"] * abs(x[1] - args["best"]))


def line(n):
    return np.linspace([0, 1], [1, 0], 4)


def constraint(x, args):
    return abs(x[1] - args["best"]) - args["width"]


def make(best, scale=1.0, steep=1.0, width=9.0, true_front=line):
    args = {"best": best, "scale": scale, "steep": steep, "width": width}
    return jmopso.Problem(objectives, [0, 0], 1, args=args, constraints=constraint, true_front=true_front)


RANGES = {"guess": Real(0, 1), "unused": Real(0, 1)}


@pytest.fixture(scope="module")
def tuned():
    return tune(Guess(), RANGES, {"near": make(0.3)}, evaluations=8, runs=100, validate={"far": make(0.9)})


def test_it_finds_the_best_setting_and_says_where_that_is_worse(tuned):
    assert tuned.algorithm.guess == pytest.approx(0.3, abs=0.02) == tuned.table["guess"][0]
    assert tuned.table["runs"].sum() == 100 and not tuned.table.duplicated(list(RANGES)).any()
    near, far = tuned.validation.itertuples()
    assert (
        (near.Index, far.Index) == ("near", "far")
        and far.given < 0.02
        and near.given > 0.5 > 0.03 > near.tuned
    )
    assert near.p == far.p == pytest.approx(stats.mannwhitneyu(range(10), range(10, 20)).pvalue)
    assert "is better on near. The tuned algorithm is worse on far." in repr(tuned)
    assert tuned.algorithm.unused == 0.5 and "no effect" in tuned._repr_markdown_()


def test_the_map_marks_the_winner(tuned):
    ax = jmopso.plots.settings(tuned)
    assert (ax.get_xlabel(), ax.get_ylabel()) == tuple(RANGES) and ax.lines[
        0
    ].get_xdata() == tuned.algorithm.guess
    assert len(jmopso.plots.settings(tuned, "guess").lines[0].get_xdata()) == len(tuned.table)
    pyplot.close("all")


def test_a_setting_that_does_nothing_is_no_gain_and_the_seeds_are_fresh(monkeypatch, capsys):
    seeds, run = [], job.Job.run
    monkeypatch.setattr(
        job.Job, "run", lambda self, keys, **k: seeds.append(keys[:, 1]) or run(self, keys, **k)
    )
    tuned = tune(Guess(), {"unused": Real(0, 1)}, make(0.3), evaluations=8, runs=12, progress=True)
    assert (
        tuned.algorithm == Guess()
        and "No gain was shown" in repr(tuned)
        and "100%" in capsys.readouterr().err
    )
    ((given, after, p),) = tuned.validation.to_numpy()
    assert given == after and p == 1 and not np.isin(seeds[-1], np.concatenate(seeds[:-1])).any()


@pytest.mark.parametrize(
    ("problem", "indicator"),
    [
        (make(0.3, steep=300.0), "hypervolume"),  # nearly every run has no volume
        (make(0.3, width=0.01), "igd_plus"),  # nearly every run has no feasible point
        pytest.param(make(0.3, true_front=None), "igd_plus", marks=pytest.mark.slow),
        pytest.param(make(0.3, true_front=None), "hypervolume", marks=pytest.mark.slow),
    ],
)
def test_runs_far_from_the_front_or_without_one_give_a_signal(problem, indicator):
    tuned = tune(Guess(), {"guess": Real(0, 1)}, problem, evaluations=8, runs=100, indicator=indicator)
    assert tuned.algorithm.guess == pytest.approx(0.3, abs=0.02) and "is better" in repr(tuned)


@pytest.mark.parametrize("indicator", ["igd_plus", "hypervolume", "epsilon"])
def test_losses_do_not_depend_on_the_units(indicator):
    def losses(scale):
        board = Scoreboard(make(0.3, true_front=lambda n: scale * line(n)), indicator)
        runs = [Outcome(scale * (line(4) + gap), 0) for gap in (0.01, 0.02, 2, 4)]
        board.add([0] * 6, runs + [Outcome(np.empty((0, 2)), violation) for violation in (0.1, np.inf)])
        return board.compute_losses()

    np.testing.assert_allclose(losses(1), losses(1e6), atol=1e-6)
    assert (
        losses(1)[0] == 0
        and (np.diff(losses(1)) > 0).all()
        and losses(1)[1] == pytest.approx(np.log(2), 0.02)
    )


@pytest.mark.slow
def test_a_categorical_setting_is_tuned_and_the_same_key_repeats():
    ranges = {"manner": Choice(["careless", "plain"]), "guess": Real(0.01, 1, log=True)}
    first, second = (
        tune(Guess(manner="careless"), ranges, make(0.3), evaluations=8, runs=120) for _ in range(2)
    )
    assert first.algorithm.manner == "plain" and first.table.equals(second.table)


def test_static_settings_ask_for_few_compilations():
    ranges = {
        "size": Integer(10, 200),
        "boundary": Choice(["clip", "wrap", "bounce"]),
        "inertia": Real(0, 1, shape=2),
    }
    space, rng = SettingSpace(jmopso.ArchiveMOPSO(), ranges), np.random.default_rng(0)
    points = sampling.sample_first(space, rng, 60)
    algorithms = list(map(space.build, points))
    assert len({(each.size, each.boundary) for each in algorithms}) == 8
    assert {10, 200} <= {each.size for each in algorithms} and len(
        {each.boundary for each in algorithms}
    ) == 3
    later = sampling.Sampler(space, sampling.Trials(points, rng.random(60), np.ones(60))).sample_next(rng, 60)
    assert len({(each.size, each.boundary) for each in map(space.build, [*points, *later])}) <= 10


def test_ctrl_c_keeps_the_best_so_far(monkeypatch):
    def interrupt(self, *arguments):
        if self._runs_done > 40:
            raise KeyboardInterrupt
        return run(self, *arguments)

    run = runner.Runner.run_batches
    monkeypatch.setattr(runner.Runner, "run_batches", interrupt)
    with pytest.raises(KeyboardInterrupt) as caught:
        tune(Guess(), RANGES, {"a": make(0.3), "b": make(0.3)}, evaluations=8, runs=400)
    partial = caught.value.result
    assert partial.algorithm.guess == pytest.approx(0.3, abs=0.05) and partial.validation.empty
    assert partial.table["runs"].sum() == 68 and "not validated" in repr(partial)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"settings": {"inertai": Real(0, 1)}}, "Did you mean 'inertia'"),
        ({"settings": {"c1": Real(-1, 1)}}, "ranges to tune include ArchiveMOPSO c1=-1.0, which cannot run"),
        ({"settings": {"leader": Choice(["sigma", "best"])}}, "unknown leader 'best'"),
        (
            {"settings": {"leader": Choice(["sigma", "neighborhood"])}, "validate": ["dtlz2"]},
            "needs 2 objectives",
        ),
        ({"settings": {"size": Integer(10, 2000)}}, "size=.*does not pay"),
        ({"settings": {"size": Real(10, 25)}}, "size must be a whole number"),
        ({"settings": {"c1": 2.0}}, "'c1': it must be a Real"),
        ({"settings": {}}, "settings must be a dict"),
        ({"runs": 23}, "give at least 24"),
        ({"problems": []}, "problems is empty"),
        ({"validate": ["zdt1"]}, "both have a problem called 'zdt1'"),
        ({"indicator": "igd+"}, "unknown indicator"),
        ({"algorithm": jmopso.SMPSO}, "must be an instance"),
    ],
)
def test_bad_input_is_refused_before_anything_runs(changes, message, monkeypatch):
    monkeypatch.setattr(job.Job, "run", None)
    arguments = {
        "algorithm": jmopso.ArchiveMOPSO(),
        "settings": {"c1": Real(0, 1)},
        "problems": ["zdt1", "zdt2"],
    }
    with pytest.raises((ValueError, TypeError), match=message):
        tune(**arguments | changes, evaluations=1000)


def test_the_command_reads_the_manuals_file(tmp_path, monkeypatch, tuned, capsys):
    (text,) = blocks(ROOT / "docs" / "tuning.md", "toml")
    (tmp_path / "swarm.toml").write_text(text)
    given = {}
    monkeypatch.setattr(jmopso, "tune", lambda **arguments: given.update(arguments) or tuned)
    assert cli.main(["tune", str(tmp_path / "swarm.toml")]) == 0 and "worse on far" in capsys.readouterr().out
    assert given["algorithm"] == dataclasses.replace(jmopso.ArchiveMOPSO(), size=50) and given["runs"] == 1000
    assert given["settings"]["speed_limit"].log and list(given["validate"]) == ["zdt2", "zdt4"]
    assert (
        (tmp_path / "swarm-results" / "validation.csv").read_text().startswith("problem,given,tuned,p\nnear,")
    )
    (tmp_path / "swarm.toml").write_text(text.replace("{ real = [0, 1] }", "0.5"))
    assert cli.main(["tune", str(tmp_path / "swarm.toml")]) == 1
    assert "swarm.toml: the setting inertia must be" in capsys.readouterr().err
