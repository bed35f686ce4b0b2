"""One trial at a time, told in any order."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest

import jmopso
from jmopso import Campaign, Problem
from tests.helpers import SIZE, assert_close, every_population, n_obj

pytestmark = pytest.mark.xdist_group("campaign")
BOX = Problem(None, [0, 0, 0], 1, n_obj=2, host=True)


def bowl(x):
    return x[0], 1 - x[0] + 4 * ((x[1:] - 0.4) ** 2).sum()


def run_campaign(campaign, function, in_flight, seed=0):
    """Tell each trial at a random later time, and return the trials."""
    rng, told = np.random.default_rng(seed), []
    while True:
        while len(campaign.pending) < in_flight and campaign.ask():
            pass
        if not (pending := campaign.pending):
            return told
        told.append(pending[rng.integers(len(pending))])
        campaign.tell(told[-1], function(told[-1].x))


@pytest.mark.slow
@pytest.mark.parametrize("in_flight", [1, 8])
def test_a_failing_region_that_looks_best_does_not_take_the_budget(in_flight):
    campaign = Campaign(BOX, evaluations=120)
    run_campaign(campaign, lambda x: None if x[1] < 0.3 else (x[0], 1 - x[0] + x[1:].sum()), in_flight)
    assert campaign.result().failures < 80  # the optimum is on its edge, so half may well fail


@pytest.mark.slow
@pytest.mark.parametrize("in_flight", [1, 8, 120])
def test_the_default_never_waits_or_repeats_and_keeps_true_values(in_flight):
    campaign = Campaign(BOX, evaluations=120)
    trials = run_campaign(campaign, lambda x: None if x[1] > 0.9 else bowl(x), in_flight)
    result, points = campaign.result(), {tuple(trial.x) for trial in trials}
    assert len(points) == len(trials) == result.evaluations == 120 and result.why_ended == "budget"
    assert result.failures == sum(x[1] > 0.9 for x in points) and campaign.ask() is None
    x, f = result.front()
    assert set(map(tuple, x)) <= points and f.tolist() == [list(bowl(row)) for row in x]
    everything = np.array([bowl(np.array(x)) for x in points if x[1] <= 0.9])
    volumes = [jmopso.indicators.hypervolume(each, [1.1, 1.1]) for each in (f, everything)]
    assert volumes[0] == pytest.approx(volumes[1], rel=1e-3)  # finite differences may be left out
    assert in_flight == 120 or np.median(f.sum(axis=1)) < 1.01


@pytest.mark.slow
def test_a_trial_that_never_comes_back_holds_nothing_up():
    campaign, lost = Campaign(BOX, evaluations=120), []
    while trial := campaign.ask():
        lost.append(trial) if trial.number == 20 else campaign.tell(trial, bowl(trial.x))
    result = campaign.result()
    assert campaign.pending == lost and result.why_ended == "unfinished" and result.state.step > 15
    assert not np.isnan(result.state.memory.training.outputs).any()  # nor does it pass for a failure


@pytest.mark.slow
@every_population
def test_a_generation_is_told_as_it_completes(algorithm):
    def function(x):
        return bowl(x)[: n_obj(algorithm)]

    campaign = Campaign(
        Problem(None, [0, 0, 0], 1, n_obj=n_obj(algorithm)), algorithm, evaluations=3 * SIZE + 1
    )
    while True:
        try:
            while campaign.ask():
                pass
        except RuntimeError as error:
            assert "must wait" in str(error) and not isinstance(algorithm, jmopso.AdaptiveMOPSO)
        if not campaign.pending:
            break
        for trial in campaign.pending[::-1]:
            campaign.tell(trial, function(trial.x))
    x, f = campaign.result().front()
    assert campaign.result().evaluations == 3 * SIZE + 1 and f.tolist() == [list(function(row)) for row in x]


def test_generations_follow_the_run_that_minimize_makes():
    algorithm = jmopso.SMPSO(size=SIZE)
    campaign = Campaign(BOX, algorithm, evaluations=3 * SIZE, key=4)
    run_campaign(campaign, bowl, 1)
    whole = jmopso.minimize(Problem(bowl, [0, 0, 0], 1, n_obj=2, host=True), algorithm, steps=3, key=4)
    assert_close(campaign.result().front(), whole.front())


@pytest.mark.slow
def test_a_small_search_space_is_exhausted():
    variables = {"metal": jmopso.Choice(["tin", "lead"]), "bolts": jmopso.Integer(1, 4)}
    campaign = Campaign(Problem(None, variables=variables, n_obj=2), jmopso.NSGA2(size=4), evaluations=50)
    trials = run_campaign(campaign, lambda x: (x["bolts"], len(x["metal"]) - x["bolts"]), 1)
    assert sorted((t.x["metal"], t.x["bolts"]) for t in trials) == [
        *itertools.product(["lead", "tin"], range(1, 5))
    ]


def test_a_wrong_tell_is_refused_and_loses_nothing():
    campaign, other = Campaign(BOX, evaluations=120), Campaign(BOX, evaluations=120, key=1)
    trial, foreign = campaign.ask(), other.ask()
    for wrong, values, reason in [
        (foreign, [1, 2], "not pending"),
        (9, [1, 2], "not pending"),
        (1, [1], "n_obj"),
    ]:
        with pytest.raises(ValueError, match=reason):
            campaign.tell(wrong, values)
    assert campaign.pending == [trial] and campaign.result().evaluations == 0
    campaign.tell(trial, {"f1": 1, "f2": 2, "by": "rig 2"})
    with pytest.raises(ValueError, match="told before"):
        campaign.tell(trial, [0, 0])
    assert campaign.result().table()[["f1", "f2", "by"]].values.tolist() == [[1, 2, "rig 2"]]


@pytest.mark.slow
def test_each_ask_and_tell_may_be_another_process(tmp_path):
    def open_campaign():
        return Campaign(BOX, evaluations=120, ledger=tmp_path / "trials.csv")

    lasting, waiting = open_campaign(), [pickle.dumps(open_campaign().ask()) for _ in range(3)]
    for _ in range(27):
        waiting.append(pickle.dumps(open_campaign().ask()))
        trial = pickle.loads(waiting.pop(0))
        open_campaign().tell(trial, bowl(trial.x))
    with pytest.raises(ValueError, match="told before"):
        lasting.tell(trial, [0, 0])
    assert [trial.number for trial in lasting.pending] == [28, 29, 30]
    assert len(run_campaign(lasting, bowl, 3)) == 93 and open_campaign().ask() is None
    rows = pd.read_csv(tmp_path / "trials.csv")
    assert (
        len(rows) == len(rows.drop_duplicates(["x[0]", "x[1]", "x[2]"])) == 120 and rows["error"].isna().all()
    )
    assert np.median(open_campaign().result().front()[1].sum(axis=1)) < 1.01


def test_a_result_may_be_typed_into_the_ledger(tmp_path):
    campaign = Campaign(BOX, evaluations=120, ledger=(path := tmp_path / "trials.csv"))
    first, second = campaign.ask(), campaign.ask()
    rows = pd.read_csv(path).assign(note=["done by hand", "in the oven"])
    rows.loc[0, ["f1", "f2"]] = 3, 4
    rows.to_csv(path, index=False, sep=";", decimal=",", float_format="%.12g")
    assert campaign.pending == [second]
    campaign.tell(second, [5, 1])
    x, f = campaign.result().front()
    assert_close(x[f[:, 0].argsort()], np.array([first.x, second.x]))
    assert pd.read_csv(path)["note"].tolist() == ["done by hand", "in the oven"]
