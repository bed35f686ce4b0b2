import gc
import os
from pathlib import Path

import jax
import matplotlib
import pytest

from jmopso._jax import programs
from tests.helpers import QUICK

os.environ.setdefault("XLA_FLAGS", QUICK)  # `make test-slow` also runs the contract tests without
programs._MOST_PROGRAMS = 2000  # the tests share many; their memory maps still set a limit
gc.set_threshold(50_000, 20, 100)  # tracing makes many objects, and full collections free few of them
jax.config.update("jax_traceback_in_locations_limit", 0)  # lowering is quicker without source lines

jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
matplotlib.use("Agg")


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """One cache for the processes that tests start, none for this one, and none in the user's home."""
    os.environ["JMOPSO_CACHE"] = str(tmp_path_factory.mktemp("compiled"))
    jax.config.update("jax_enable_compilation_cache", False)


# These would take `make test` past 10 minutes. `make test-slow` runs them.
SLOW = (
    "test_a_checkpoint_of_the_second_release",
    "test_a_closure_and_a_second",
    "test_a_generation_is_told",
    "test_a_gradient_of_many",
    "test_a_half_finished_checkpoint",
    "test_a_hang_and_a_crash",
    "test_a_huge_inertia",
    "test_a_late_thread",
    "test_a_notebook_runs",
    "test_a_page_runs_as_one_script",
    "test_a_search_points_to",
    "test_a_slope_follower",
    "test_a_slow_call_holds",
    "test_a_thousand_variables_need",
    "test_a_tour_round_a_circle",
    "test_a_trial_that_never",
    "test_a_whole_run_lowers_for_cuda_and_tpu[20-",
    "test_all_kinds_with_limits",
    "test_any_budget_is_spent",
    "test_args_may_hold_a_model",
    "test_args_weights_and_bounds",
    "test_ask_and_tell_go_on",
    "test_both_sides_of_a_kink",
    "test_both_ways_make_the_same_run",
    "test_ctrl_c_keeps_what",
    "test_curved_and_repeated",
    "test_each_ask_and_tell_may",
    "test_every_point_that_is_evaluated_is_a",
    "test_extreme_sizes[300-",
    "test_four_devices",
    "test_integer_variables[",
    "test_it_does_as_well_through_from_pymoo",
    "test_it_is_the_default_and_nears",
    "test_killed_at_random",
    "test_killed_halfway",
    "test_killed_ten",
    "test_killed_twenty_times",
    "test_more_values_than_variables",
    "test_mw_fronts_bound",
    "test_no_point_beats_a_true_front",
    "test_on_a_dask_cluster",
    "test_predator_moves_average",
    "test_reals_follow_the_bits",
    "test_reproduce",
    "test_slices_add_up",
    "test_stop_rules_hold_while",
    "test_the_accelerator_layout",
    "test_the_default_never_waits",
    "test_the_four_henon_points",
    "test_the_public_check",
    "test_the_released_manual_runs",
    "test_the_same_call_is_free_and_a_larger_one_builds_on_it[None",
    "test_the_trend_meets",
    "test_tiny_sizes[3-",
    "test_tiny_sizes[7-",
    "test_true_fronts_can_be_reached",
    "test_two_processes",
    "test_two_turned_valleys_in_many_variables[idle",
    "test_values_belong_to_their_orders",
    "test_where_there_is_no_derivative",
    "test_whole_numbers_are_held",
    "test_without_jit",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.name.startswith(SLOW):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True)
def room_for_more_code():
    """Linux allows a process 65,530 memory maps, and every compiled kernel keeps a few."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 44_000:
        jax.clear_caches()
        programs.forget()


@pytest.fixture
def x64():
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)
