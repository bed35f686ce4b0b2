"""Resuming a run: turning the result in a checkpoint into the carries that the seeds continue from."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jmopso.algorithms.protocol import Algorithm
from jmopso.core import checks
from jmopso.run.loop import Carry
from jmopso.run.scheduler import Snapshot
from jmopso.storage import migrations
from jmopso.storage.checkpoint import CheckpointFile


def restore_snapshot(
    file: CheckpointFile, algorithm: Algorithm, *, fresh: Carry, keys: np.ndarray
) -> Snapshot:
    """Fit the file's arrays into the structure of one seed's `fresh` carry, with a leading seed axis."""
    assert file.stored
    result, notes = file.stored
    if result.mask.ndim == 1:
        result = jax.tree.map(lambda leaf: leaf[None], result)
    template, stored = jax.tree.map(lambda leaf: np.stack([leaf] * len(keys)), fresh), result.state
    log = None if result.recorded_at is None else (result.history, result.recorded_at)
    if log and template.log:  # steps of another size make a history of another length
        entries = np.arange(template.log[1].shape[1]).clip(max=result.recorded_at.shape[1] - 1)
        log = jax.tree.map(lambda leaf: leaf[:, entries], log)
    if bool(log) != bool(template.log) or (log and (log := _fill_template(template.log, log)) is None):
        raise file.make_refusal("it was made with other settings (record differs)")
    if stored.space.layout.shapes != fresh.state.space.layout.shapes:
        raise file.make_refusal("it was made with other settings (the variables' structure differs)")

    counters = {name: getattr(stored, name) for name in ("step", "key", "evaluations", "failures")}
    state = dataclasses.replace(template.state, **counters, seed=keys[:, 1], focus=stored.focus)
    inner_state = _fill_template(
        (state.x, state.due, state.active, state.memory), (stored.x, stored.due, stored.active, stored.memory)
    )
    if inner_state is None:
        checks.warn(
            f"the checkpoint {file.path} holds an earlier release's inner state, so the run carries on "
            "from its points, step and budget, and will not repeat an unbroken run exactly",
        )
        state = migrations.rebuild_states(algorithm, state, result)
    else:
        x, due, active, memory = inner_state
        log_of_constraints = (
            _fill_template(state.constraint_log, stored.constraint_log) or state.constraint_log
        )
        state = dataclasses.replace(
            state, x=x, due=due, active=active, memory=memory, constraint_log=log_of_constraints
        )
    history, recorded_at = log or (None, None)
    result = dataclasses.replace(result, state=state, history=history, recorded_at=recorded_at)
    # Stop rules may change between calls. If their stored state does not fit, they start afresh.
    return Snapshot(result, _fill_template(template.notes, notes) or template.notes)


def _fill_template(template: Any, stored: Any) -> Any:
    """Return the stored leaves in the template's structure and precision, or None if they do not fit."""
    expected, leaves = jax.tree.leaves(template), jax.tree.leaves(stored)
    if [(a.shape, a.dtype.kind) for a in expected] != [(a.shape, a.dtype.kind) for a in leaves]:
        return None
    cast = [leaf.astype(like.dtype) for leaf, like in zip(leaves, expected, strict=True)]
    return jax.tree.unflatten(jax.tree.structure(template), cast)
