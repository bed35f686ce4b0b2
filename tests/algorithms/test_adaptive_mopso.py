import moocore
import numpy as np
import pytest
from pymoo.problems import get_problem

import jmopso
from jmopso import indicators, problems
from jmopso.parts.elite import FLY
from tests.algorithms.test_equations import TWO, D, N, a_step, close, numbers, rows
from tests.helpers import dominates, plain_ranks


class OnlyBreeding(jmopso.AdaptiveMOPSO):
    def _parts(self, members, space):
        return super()._parts(members, space)[:1]


def test_one_step_against_plain_loops():
    old, x, f, state, draws = a_step(OnlyBreeding(size=N), TWO, after=12)
    elite, progress, (before,), (after,) = state.memory, state.step / 20, old.parts, state.memory.parts

    pool = [(f[i], i) for i in range(N)] + [(row, None) for row in old.best.f]
    ranks = plain_ranks([row for row, _ in pool])
    last = np.sort(ranks)[N - 1]
    better, front = (
        [point for point, keep in zip(pool, chosen, strict=True) if keep]
        for chosen in (ranks < last, ranks == last)
    )
    assert len(better + front) > N
    while len(better + front) > N:
        del front[moocore.hv_contributions([row for row, _ in front], ref=[1e6, 1e6]).argmin()]
    assert rows(elite.best.f) == rows([row for row, _ in better + front])

    credit, span = 0.85 * before.credit, np.ptp(elite.best.f, axis=0)
    for row, i in better + front:
        if i is not None and before.move[i] >= 0:
            distance = min(sum(abs(row - old.best.f[i]) / span), 1)
            beaten = sum(dominates(row, member) for member in old.best.f)
            credit[before.move[i]] += (0.2 + np.log2(1 + beaten)) * distance ** ((1 - progress) / 2)
            close(elite.members.v[elite.best.f.tolist().index(row.tolist())], x[i] - old.best.x[i])
    close(after.credit, credit)

    tries = 0.85 * before.tries + np.bincount(before.move[before.move >= 0], minlength=5)
    merit = ((credit + 1e-4) / (tries + 1e-2)) ** 2
    (lot,) = numbers(draws, 1, N)
    moves = np.searchsorted(np.cumsum(0.04 + 0.8 * merit / merit.sum()), lot)
    (near, turn), (anyone,), (r, coin, which), (changing,) = (
        numbers(draws, 2, N),
        numbers(draws, 1, 4, N),
        numbers(draws, 3, N),
        numbers(draws, 1, N, D),
    )
    jumping, u, where, repeats, blur = numbers(draws, 5, N)
    x = elite.best.x
    for i in range(N):
        partners = []
        for k in range(4):
            group = [j for j in range(N) if j // 2 == (int(turn[i] * 8) + k) % 8 and j != i]
            nearest = min(
                group, key=lambda j: sum(abs(elite.best.f[j] - elite.best.f[i]) / span), default=None
            )
            partners.append(
                nearest if near[i] < 0.75 and group else (i + 1 + int(anyone[k, i] * (N - 1))) % N
            )
        leader, (a, b) = min(partners[:2], key=lambda j: elite.members.rank[j]), x[partners[2:]]
        target, share = [
            (x[i] + 0.6 * elite.members.v[i] + r[i] / 2 * (x[leader] - x[i]) + 0.15 * (a - b), 1),
            (x[i] + 0.5 * (a - b), 1),
            (x[leader] + (0.5 if coin[i] < 0.5 else 1) * (a - b), r[i] / 2),
            (x[leader] + 0.03 * (a - b), 0.25),
            (x[i] + (1.25 * r[i] - 0.25) * (x[leader] - x[i]), 1),
        ][moves[i]]
        expected = np.where((changing[i] < share) | (np.arange(D) == int(which[i] * D)), target, x[i])
        if (i + jumping[i]) / N < 0.56 * 0.8 * D / (D + 3) * (1 - progress**4):
            jump, expected = 0.05 * np.tan(np.pi * (u[i] - 0.5)), x[i].copy()
            if repeats[i] < 0.5:
                octave = int(np.clip(-np.log2(abs(jump)), 0, 7))
                own = after.jumps.own[int(where[i] * D), octave]
                known = own if own > 0 and repeats[i] < 0.25 else after.jumps.known[octave]
                jump = np.sign(jump) * known * (0.95 + 0.1 * blur[i])
            expected[int(where[i] * D)] += 4 * jump
        close(state.x[i], expected.clip(-2, 2))


def test_a_jump_that_betters_one_objective_alone_is_remembered():
    problem = jmopso.Problem(lambda x: (x[0], 1 - x[0] + abs(x[1:] - 0.3).sum()), np.zeros(4), 1)
    own = jmopso.minimize(problem, OnlyBreeding(), steps=20, record=lambda s: s.memory.parts[0].jumps.own)
    assert own.history[-1].any(axis=1).tolist() == [False, True, True, True]


def test_the_first_two_steps_are_mostly_flight():
    def flying(state):
        move = state.memory.parts[0].move
        return (move == FLY).sum().astype(float) / (move >= 0).sum().astype(float)

    algorithm = OnlyBreeding(size=400)
    result = jmopso.minimize(problems.get("zdt4"), algorithm, steps=4, record=flying)
    assert result.history[:2] == pytest.approx(0.84, abs=0.05) and (result.history[2:] < 0.7).all()


def score(result, problem):
    front = problem.pareto_front()
    reference = front.max(axis=0) + 0.1 * np.ptp(front, axis=0)
    return np.median(
        [indicators.hypervolume(f, reference) for _, f in result.fronts()]
    ) / indicators.hypervolume(front, reference)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "least"),
    [
        (problems.shifted(problems.get("zdt4")), 0.99),
        (problems.rescaled(problems.get("dtlz2"), [1e-4, 1, 1e4], variables=1000), 0.95),
        (problems.get("dtlz2", n_obj=5), 0.88),
    ],
    ids=repr,
)
@pytest.mark.quality
def test_it_is_the_default_and_nears_the_true_front(problem, least):
    results = jmopso.sweep(problem, seeds=3, evaluations=25_000)
    assert results.f.shape[1] == 100 and score(results, problem) > least


@pytest.mark.slow
@pytest.mark.quality
def test_it_does_as_well_through_from_pymoo():
    problem = problems.get("tnk")
    ours, theirs = (
        score(jmopso.sweep(p, seeds=3), problem) for p in (problem, jmopso.from_pymoo(get_problem("tnk")))
    )
    assert theirs == pytest.approx(ours, rel=0.002) and ours > 0.99


@pytest.mark.slow
@pytest.mark.parametrize("n_obj", [1, 2, 3, 4])
@pytest.mark.parametrize("size", [1, 300])
def test_extreme_sizes(n_obj, size):
    problem = jmopso.Problem(lambda x: problems.get("dtlz2", n_obj=4).objectives(x)[:n_obj], np.zeros(6), 1)
    result = jmopso.minimize(problem, jmopso.AdaptiveMOPSO(size=size), steps=12)
    assert result.f.shape == (size, n_obj) and np.isfinite(result.f).all() and result.mask.any()
