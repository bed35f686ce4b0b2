"""The wait for a first answer, beside pymoo's NSGA-II. As a script it is one whole process: TOOL SHIFT."""

import functools
import itertools
import sys
import tempfile

N_VAR, EVALUATIONS = 20, 25_000


def objectives(x, shift):
    """ZDT1 with another constant, for one point or for many."""
    g = 1 + shift + 9 * x[..., 1:].mean(axis=-1)
    return x[..., 0], g - (x[..., 0] * g) ** 0.5


def ball(x, shift):
    return (x[..., 1:4] ** 2).sum(axis=-1) - 0.5 - shift


def ours(shift: float, equality: bool = False):
    import jmopso

    equalities = functools.partial(ball, shift=shift) if equality else None
    problem = jmopso.Problem(lambda x: objectives(x, shift), [0] * N_VAR, 1, equalities=equalities)
    return jmopso.minimize(problem, evaluations=EVALUATIONS).front()


def pymoo(shift: float, equality: bool = False):
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize

    class Edited(Problem):
        def _evaluate(self, x, out, *_, **__):
            out["F"] = list(objectives(x, shift))
            if equality:
                out["H"] = ball(x, shift)

    problem = Edited(n_var=N_VAR, n_obj=2, n_eq_constr=int(equality), xl=0, xu=1)
    return minimize(problem, NSGA2(eliminate_duplicates=False), ("n_eval", EVALUATIONS), seed=0).F


def table(repeats: int) -> list[list]:
    from timing import interleaved, whole_process

    shifts = (1e-3 * count for count in itertools.count(1))  # so no objective comes twice

    def here(equality):
        return lambda tool: tool(next(shifts), equality)

    def first_time(tool):
        with tempfile.TemporaryDirectory() as empty:
            whole_process(__file__, tool.__name__, next(shifts), JMOPSO_CACHE=empty)

    rows = [["the wait for", "seconds", "pymoo's", "ratio"]]
    with tempfile.TemporaryDirectory() as filled:
        cases = {
            "a run after the objective was edited, in the same process": here(False),
            "the same, with an equality": here(True),
            "a new process with a new objective, on a machine that has run jmopso": lambda tool: (
                whole_process(__file__, tool.__name__, next(shifts), JMOPSO_CACHE=filled)
            ),
            "a new process, the first time": first_time,
        }
        for label, case in cases.items():
            jobs = {tool: functools.partial(case, tool) for tool in (ours, pymoo)}
            interleaved(jobs, 1)
            own, theirs = interleaved(jobs, repeats)[0].values()
            rows.append([label, f"{own:.2f}", f"{theirs:.2f}", f"{own / theirs:.2f}"])
    return rows


if __name__ == "__main__":
    {"ours": ours, "pymoo": pymoo}[sys.argv[1]](float(sys.argv[2]))
