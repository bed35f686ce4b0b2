"""Which function makes each table of the manual. A module is imported only when its command runs."""

import importlib
from collections.abc import Callable
from typing import NamedTuple


class Command(NamedTuple):
    """A command of `python -m benchmarks`."""

    function: str  # The path is relative to this package. Its parameters are the command's options.
    summary: str
    page: str | None = None  # This file in docs/ holds the table.
    runs_alone: bool = False  # The command needs a fresh process, or an argument.

    def load(self) -> Callable:
        module, _, name = self.function.rpartition(".")
        return getattr(importlib.import_module(f"benchmarks.{module}"), name)


SPEED, QUALITY, TUNING, NETWORKS = "performance.md", "quality.md", "tuning.md", "networks.md"

# Each key is the table's marker in its page.
TABLES = {
    "waiting": Command(
        "speed.waiting.measure_waiting", "The wait for a first run, and after each edit", SPEED
    ),
    "ratios": Command("speed.warm.measure_ratios", "The headline ratios of warm speed", SPEED),
    "warm": Command("speed.warm.measure_warm", "Runs a second beside each peer", SPEED),
    "target": Command("speed.warm.measure_target", "The time to reach a peer's hypervolume", SPEED),
    "cold": Command("speed.cold.measure_cold", "The time of a whole process", SPEED),
    "busy": Command("speed.workers.measure_busy", "How busy asynchronous workers stay", SPEED),
    "large": Command("speed.scaling.measure_large", "A population of 10,000", SPEED),
    "memory": Command("speed.cold.measure_memory", "The peak memory of large jobs", SPEED),
    "functions": Command(
        "speed.many_functions.measure_functions", "Memory over 1,000 functions", SPEED, runs_alone=True
    ),
    "scaling": Command("speed.scaling.measure_scaling", "Ten times the seeds, steps or variables", SPEED),
    "releases": Command("speed.jax_releases.measure_releases", "Releases of JAX", SPEED, runs_alone=True),
    "gpu": Command("speed.gpu_counts.measure_gpu", "The kernels of a step on a T4", SPEED, runs_alone=True),
    "lockstep": Command("speed.lockstep.measure_lockstep", "What a step executes under vmap", SPEED),
    "anatomy": Command("speed.step_profile.measure_anatomy", "Where a step's time goes", SPEED),
    "batches": Command("quality.tuning.measure_batches", "Settings by seeds, and the time of tune", TUNING),
    "tuners": Command("quality.tuning.measure_tuners", "tune beside TPE and random search", TUNING),
    "networks": Command("quality.networks.measure_networks", "ParetoDescent beside Adam by hand", NETWORKS),
    "million": Command(
        "quality.networks.measure_million", "ParetoDescent on up to a million weights", NETWORKS
    ),
    "focus": Command("quality.focus.measure_focus", "focus= beside R-NSGA-III", "decisions.md"),
    "unseen": Command("quality.applied.measure_unseen", "Held-out applied models", QUALITY),
    "applied": Command("quality.applied.measure_applied", "Applied models", QUALITY),
    "real": Command("quality.applied.measure_real", "Problems with exact fronts", QUALITY),
    "few": Command("quality.expensive.measure_few", "About a hundred expensive evaluations", QUALITY),
    "jumps": Command("quality.discontinuous.measure_jumps", "Discontinuous objectives", QUALITY),
    "many": Command("quality.many_objectives.measure_many", "5 to 15 objectives", QUALITY),
    "whole": Command("quality.integers.measure_whole", "Many integers under a total", QUALITY),
    "published": Command(
        "quality.published.measure_published", "Published discrete instances", QUALITY, runs_alone=True
    ),
    "lengths": Command(
        "speed.discrete_lengths.measure_lengths", "Long permutations and binary vectors", QUALITY
    ),
    "budgets": Command("quality.sensitivity.measure_budgets", "Budgets from 500 to 10,000", QUALITY),
    "valleys": Command("quality.sensitivity.measure_valleys", "Ill-conditioned problems", QUALITY),
    "record": Command("quality.suites.measure_record", "The UF suite", QUALITY),
    "suites": Command("quality.suites.measure_suites", "The MW and LSMOP suites", QUALITY),
    "standard": Command("quality.standard.measure_standard", "The default on 20 standard problems", QUALITY),
    "others": Command("quality.standard.measure_others", "Six other algorithms on those problems", QUALITY),
    "baselines": Command("quality.baselines.measure_baselines", "NSGA3, SMSEMOA and CMOPSO", QUALITY),
    "parts": Command("quality.ablation.measure_parts", "The default without each part", QUALITY),
    "annealing": Command(
        "quality.ablation.measure_annealing", "The default without simulated annealing", QUALITY
    ),
    "moves": Command("quality.ablation.measure_moves", "The default without each operator", QUALITY),
    "collapses": Command(
        "quality.ablation.measure_collapses", "Rare failures without each safeguard", QUALITY
    ),
}

# These commands make no table, and take no --write.
TOOLS = {
    "front-picture": Command("quality.applied.draw_front", "Overwrite docs/front.png"),
    "explorer-picture": Command("quality.focus.draw_explorer", "Overwrite docs/explorer.png"),
    "reference-fronts": Command("problems.reference_fronts.renew_fronts", "Overwrite five reference fronts"),
    "task-peers": Command("peers.record.renew_record", "Overwrite the scores in peers/scores.csv"),
    "standard-peers": Command("quality.standard.rerun_peers", "Print the peers' standard hypervolumes"),
}
COMMANDS = TABLES | TOOLS

# The name of a page stands for all of its tables that can share a process.
GROUPS = {
    page.removesuffix(".md"): [
        name for name, command in TABLES.items() if command.page == page and not command.runs_alone
    ]
    for page in (SPEED, QUALITY)
}
