"""Running an algorithm on a problem: `minimize`, `sweep`, and the three drivers behind them.

`api` checks a call's arguments into a frozen `description`, and `job` carries that out with one driver:

- Compiled (`loop`). The whole run is one program. It steps fastest and works under `jit`, but it holds the
  user's functions, so it is compiled again for every problem.
- Stepwise (`stepwise`, and `lockstep` for blocks of seeds). A Python loop calls small programs that are
  shared between problems. A short run starts at once, and the objectives need not be written in JAX.
- Asynchronous (`asynchronous`, with `jmopso.host`). Calls of a host function overlap and finish in any order,
  so that a slow call leaves no worker idle.

Around the drivers:

- `batches` groups algorithms that differ only in coefficients, and `several` sweeps such batches in turn.
- `evaluation` evaluates a step of a JAX problem.
- `options` has the public stop rules and recording, and `monitor` applies them for all three drivers.
- `devices` chooses between the first two drivers and assigns seeds to cores and devices. `scheduler` runs
  them in time slices.
- `resume` continues from a checkpoint, `progress` draws the bars, `diagnostics` warns after a run, and
  `gradients` refuses to differentiate through one.
"""
