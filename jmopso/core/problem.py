"""The definition of an optimisation problem: objectives, variables, constraints and data."""

import contextlib
import dataclasses
import inspect
from collections.abc import Callable
from dataclasses import KW_ONLY, field
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmopso._jax.settings import x64_mode
from jmopso._jax.tracing import has_tracer
from jmopso.core import checks, evaluation, evaluation_counter
from jmopso.core.bounds import read_bounds
from jmopso.core.constraints import has_derivatives
from jmopso.core.functions import Function, Functions, Values
from jmopso.core.layout import Layout
from jmopso.core.pytree import STATIC, float_dtype, freeze_objects, register, thaw_objects
from jmopso.core.snapshot import Snapshot
from jmopso.core.table import objective_names
from jmopso.core.variables import box, read_variables, warn_of_numbered_choices

_NOT_TRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
# An algorithm reserves room for this many constraints and equalities, until a call reveals their numbers.
RESERVED_CONSTRAINTS, RESERVED_EQUALITIES = 256, 64
# The functions are traced on a batch whose size is unlike any likely `n_obj`, so that swapped axes show.
_TRIAL_BATCH = 17


@dataclasses.dataclass(frozen=True)
class Traits:
    """The static facts about a problem by which an algorithm may choose its components at trace time.

    Attributes:
        noisy: Whether the functions are stochastic.
        differentiable: Whether the problem was declared differentiable, and JAX can differentiate it.
        n_constraints: The number of inequality constraints. If the functions cannot be traced, it is the room
            that is reserved for them.
        n_equalities: The number of equality constraints, likewise.
        has_free_constraints: Whether the constraints and equalities are differentiable JAX functions of their
            own, without noise. Calling them then costs no evaluation.
        is_host: Whether it is a host problem, whose run is never traced.
        n_focus: How many of the `n_constraints`, which come first, stand for a run's `focus`.
    """

    noisy: bool = False
    differentiable: bool = False
    n_constraints: int = 0
    n_equalities: int = 0
    has_free_constraints: bool = field(default=False, repr=False)
    is_host: bool = field(default=False, repr=False)
    n_focus: int = field(default=0, repr=False)

    @property
    def n_own_constraints(self) -> int:
        """The number of inequality constraints that the problem has without a focus."""
        return self.n_constraints - self.n_focus


@register
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """An optimisation problem: one or more objectives over bounded variables, with optional constraints.

    Write the functions for one point with `jax.numpy`, and they are vectorised and compiled. For NumPy, plain
    Python or an external simulator, set `host=True`. Give the variables either as `lower` and `upper` bounds,
    or as `variables`, which also allows log scales, categorical variables and permutations.

    Points are compared by constrained dominance: a point that is not finite is worst, then the lower total
    violation wins, and then Pareto dominance decides. An evaluation that gives NaN or infinity counts as a
    failure, and is never on a front. A JAX problem is searched in float32, unless JAX's x64 mode is on.

    Args:
        objectives: A function from one point `x` to its objectives, as a number, array, tuple or list. A host
            function may instead return a dict, with the objectives by name, "constraints", "equalities" and
            any extra outputs to keep. Pass None if you evaluate the points yourself, with `ask` and `tell`.
        lower: The lower bounds, as an array or a pytree of arrays. `x` then has that structure. A single
            number is repeated to match `upper`. A list of numbers is one array, and a list of arrays is a
            pytree.
        upper: The upper bounds, in the same form. All bounds must be finite.
        variables: A `Real`, `Integer`, `Choice`, `Binary` or `Permutation`, or any pytree of them, in place
            of `lower`, `upper` and `integer`. `x` then has that structure.
        names: A name for each objective, for tables, files, plots and `choose`. It also gives `n_obj`.
        constraints: The inequality constraints, as a function of `x` whose values are all at most 0 where `x`
            is feasible. Pass True if `objectives` returns them too, as `(f, g)`.
        equalities: The equality constraints, as a function of `x` whose values are all within `tolerance` of
            0 where `x` is feasible. Pass True if `objectives` returns them too, as `(f, h)` or `(f, g, h)`.
        tolerance: The absolute tolerance of the equalities. A point's violation is the sum of
            `max(g, 0)` over the constraints and `max(abs(h) - tolerance, 0)` over the equalities.
        maximize: Whether to maximise, as one flag or one for each objective. Results, histories, files and
            plots keep your signs.
        integer: Which variables are integers, as one flag, one for each variable, or a pytree of flags like
            the bounds. Their values are whole numbers in a float array.
        args: A pytree of data. Every function is then called as `fn(x, args)`. New arrays of the same shapes
            need no new compilation. A JAX problem keeps any other object as it was when the problem was made,
            so after changing one, make a new problem. A host function gets the object itself.
        repair: A function from a point to the point that is evaluated and kept in its place. Its result is
            clipped to the bounds.
        noisy: Whether the functions are stochastic. The objectives and constraints are then also given a
            fresh JAX key, as `key=`.
        differentiable: Whether the default and `ParetoDescent` may take gradients of the objectives by
            automatic differentiation. The Jacobian of r values in n variables counts as 1 + 2 min(r, n)
            evaluations. If JAX cannot differentiate the functions, finite differences are used. Not for host
            problems.
        host: Whether the functions are NumPy or plain Python. They are then never traced, and the search and
            its result are in float64. It needs `n_obj` or `names`.
        batched: Whether the functions take all points at once, along a leading axis. The objectives are then
            returned as `(n, n_obj)`, or as a tuple with an array for each objective.
        n_obj: The number of objectives. It is found by tracing, unless `host` is set or `objectives` is None.
        name: The problem's name in tables and plots.
        true_front: Where the Pareto front is known, a function from `n` to an array of at most `n` of its
            points, with a column for each objective. `pareto_front` calls it.

    Returns:
        An immutable problem to pass to `minimize`, `sweep` or an algorithm's `init`. It is a pytree whose
        leaves are the bounds, the tolerance and `args`, so those may be traced under `jit` and `vmap`.

    Raises:
        TypeError: If an argument has the wrong type, or JAX cannot trace the functions and `host` is not set.
        ValueError: If the bounds or variables are invalid, or a function returns the wrong shape.

    Examples:
        Two objectives of two variables, with a constraint that the second point violates:

        >>> import jmopso
        >>> problem = jmopso.Problem(
        ...     lambda x: (x @ x, (x - 2) @ (x - 2)),
        ...     lower=[-5, -5],
        ...     upper=[5, 5],
        ...     constraints=lambda x: x[0] + x[1] - 3,
        ... )
        >>> problem
        Problem(n_var=2, n_obj=2, constrained)
        >>> f, violation = problem.evaluate([[1.0, 0.0], [2.0, 2.0]])
        >>> f.tolist(), violation.tolist()
        ([[1.0, 5.0], [8.0, 0.0]], [0.0, 1.0])

        A plain Python function of mixed variables, with one objective to maximise:

        >>> def simulate(x):
        ...     density, strength = {"steel": (8, 5), "aluminium": (3, 2)}[x["metal"]]
        ...     return {"mass": density * x["ribs"], "load": strength * x["ribs"]}
        >>> variables = {"metal": jmopso.Choice(["steel", "aluminium"]), "ribs": jmopso.Integer(1, 6)}
        >>> beam = jmopso.Problem(
        ...     simulate, variables=variables, names=["mass", "load"], maximize=[False, True], host=True
        ... )
        >>> beam.evaluate({"metal": ["steel"], "ribs": [2]})[0].tolist()
        [[16.0, 10.0]]
    """

    objectives: Function | None = field(metadata=STATIC)
    lower: Any = None
    upper: Any = None
    _: KW_ONLY
    variables: Any = None
    names: Any = field(default=None, metadata=STATIC)
    constraints: Function | bool | None = field(default=None, metadata=STATIC)
    equalities: Function | bool | None = field(default=None, metadata=STATIC)
    tolerance: float = 1e-4
    maximize: Any = field(default=False, metadata=STATIC)
    integer: Any = field(default=False, metadata=STATIC)
    args: Any = None
    repair: Function | None = field(default=None, metadata=STATIC)
    noisy: bool = field(default=False, metadata=STATIC)
    differentiable: bool = field(default=False, metadata=STATIC)
    host: bool = field(default=False, metadata=STATIC)
    batched: bool = field(default=False, metadata=STATIC)
    n_obj: int = field(default=None, metadata=STATIC)  # type: ignore[assignment]
    name: str | None = field(default=None, metadata=STATIC)
    true_front: Callable[[int], np.ndarray] | None = field(default=None, metadata=STATIC)
    layout: Layout = field(init=False, metadata=STATIC)
    traits: Traits = field(init=False, metadata=STATIC)
    # Snapshots of the functions that are objects or methods, so that a new problem sees a change to one.
    _snapshots: tuple[Snapshot, ...] = field(default=(), init=False, metadata=STATIC)

    def __post_init__(self) -> None:
        for name in ("objectives", "constraints", "equalities", "repair", "true_front"):
            value = getattr(self, name)
            is_flag = isinstance(value, bool) and name in ("constraints", "equalities")
            if not (value is None or callable(value) or is_flag):
                raise TypeError(
                    f"{name} must be one function, which may return several values, not {value!r}"
                )
        differentiable = checks.flag("differentiable", self.differentiable)
        if differentiable and self.host:
            raise ValueError("differentiable=True needs functions written in JAX: drop it, or host=True")
        if self.variables is None:
            with x64_mode(True) if self.host and not self.has_traced_bounds else contextlib.nullcontext():
                lower, upper, layout = read_bounds(self.lower, self.upper, self.integer)
            if self.host:
                layout = dataclasses.replace(layout, dtypes=("float64",) * len(layout.dtypes))
            vars(self).update(
                lower=lower, upper=upper, integer=_collapse_flags(tuple(layout.is_integer().tolist()))
            )
        elif self.lower is not None or self.upper is not None or self.integer is not False:
            raise ValueError("variables takes the place of lower, upper and integer: give one or the other")
        else:
            vars(self)["variables"], layout = read_variables(self.variables, bool(self.host))
        tolerance = checks.real_number("tolerance", self.tolerance, 0)
        vars(self).update(layout=layout, tolerance=tolerance, names=_read_names(self.names))
        if not self.host and any(kind.options for kind in layout.kinds):
            warn_of_numbered_choices(layout)
        vars(self)["args"] = _thaw_for_host(self.args) if self.host else freeze_objects(self.args)
        functions = () if self.host else (self.objectives, self.constraints, self.equalities, self.repair)
        objects = (each for each in functions if callable(each) and not inspect.isfunction(each))
        vars(self)["_snapshots"] = tuple(map(Snapshot.of, objects))
        n_obj, n_constraints, n_equalities = self._count_outputs()
        if differentiable and self.objectives is not None:
            key = jax.random.key(0) if self.noisy else None
            differentiable = evaluation.is_differentiable(
                lambda x: jnp.column_stack(evaluation.evaluate_traced(self.functions, layout, x, key)),
                layout.n_var,
            )
        are_separate = self.constrained and self.constraints is not True and self.equalities is not True
        are_free = are_separate and not (self.host or self.noisy or self.objectives is None)
        are_free = are_free and has_derivatives(self.functions, layout)
        traits = Traits(
            bool(self.noisy), differentiable, n_constraints, n_equalities, are_free, bool(self.host)
        )
        maximize = _collapse_flags(checks.flags("maximize", self.maximize, n_obj, "objective"))
        vars(self).update(n_obj=n_obj, maximize=maximize, traits=traits)

    @property
    def n_var(self) -> int:
        """The number of scalar variables, counting each element of an array or a permutation."""
        return self.layout.n_var

    def box(self, xp: ModuleType = np) -> list[Any]:
        """Return the bounds in the flat encoding that algorithms use, where a log scale has logarithms.

        Args:
            xp: The array module to use: `numpy`, or `jax.numpy` if the bounds are traced.

        Returns:
            `[lower, upper]`, each of shape `(n_var,)`.
        """
        if self.variables is not None:
            return box(self.variables, self.layout, xp)
        return [self.layout.flatten(bound, xp=xp) for bound in (self.lower, self.upper)]

    @property
    def has_traced_bounds(self) -> bool:
        """Whether any bound is traced, as it may be under `jit` or `vmap`."""
        return has_tracer(self.lower, self.upper, self.variables)

    def evaluate(self, x: Any, *, key: Any = 0) -> tuple[Any, Any]:
        """Evaluate the objectives and the constraint violation at some points.

        The points are used as given: `repair` is not applied.

        Args:
            x: `n` points, as an `(n, n_var)` array or as a pytree like the variables with a leading axis.
            key: An int seed or a JAX key, for a noisy problem.

        Returns:
            `(f, violation)`: the `(n, n_obj)` objectives in the user's signs, and the `(n,)` total violation.
            They are JAX arrays, or for a host problem NumPy arrays in float64.

        Raises:
            TypeError: If a host problem is evaluated at traced points.
            ValueError: If `x` has the wrong structure or shape, or holds an invalid permutation. Under `jit`,
                an invalid permutation gives NaN instead.
        """
        if self.host and has_tracer(x):
            raise TypeError("a host=True problem cannot be evaluated under jit, vmap or scan")
        points = self.layout.flatten(x, xp=np if self.host else jnp)
        if points.ndim != 2:
            raise ValueError(
                f"x must have shape (n, {self.n_var}), a row for each point, not {points.shape}. "
                "For one point, put it in a list, or in a dict put each variable's value in a list"
            )
        evaluation_counter.add(None if has_tracer(points) else len(points))
        f, violation = self.values(points, key)[:2]
        if (
            has_tracer(points) and self.layout.permutation_slices
        ):  # A traced permutation cannot be checked yet.
            f = jnp.where(jnp.isnan(points).any(axis=1, keepdims=True), jnp.nan, f)
        return f, violation

    def values(self, points: Any, key: Any = 0) -> Values:
        """Evaluate every function at flat positions, keeping the value of each constraint.

        Args:
            points: `(n, n_var)` positions in the flat encoding that algorithms use. For a problem that is
                given by arrays of bounds, these are the points themselves.
            key: An int seed or a JAX key, for a noisy problem.

        Returns:
            A named tuple of `f`, `violation`, `constraints` and `equalities`, each with a row for each point.
        """
        key = jax.random.wrap_key_data(checks.key_words(key)[:2], impl="threefry2x32") if self.noisy else None
        functions = self.functions
        if not self.host:
            return evaluation.evaluate_traced(functions, self.layout, points, key)
        calls = evaluation.host_calls(functions, self.layout, points, key)
        evaluated = [
            (rows, functions.read(functions.outputs(x, key), np.shape(rows))) for rows, x, key in calls
        ]
        return evaluation.gather_values(evaluated, len(points), self.n_obj)

    def pareto_front(self, n: int = 1000) -> np.ndarray:
        """Sample the true Pareto front, for example as the reference set of IGD.

        Args:
            n: The most points to return.

        Returns:
            A float64 array of at most `n` points, with a column for each objective.

        Raises:
            ValueError: If the problem has no `true_front`.
        """
        if self.true_front is None:
            raise ValueError(f"the true front of {self.name or 'this problem'} is not known")
        return np.asarray(self.true_front(checks.whole_number("n", n)), dtype=np.float64)

    def __repr__(self) -> str:
        name = f"{self.name!r}, " if self.name else ""
        constrained = ", constrained" if self.constrained else ""
        return f"Problem({name}n_var={self.n_var}, n_obj={self.n_obj}{constrained})"

    @property
    def constrained(self) -> bool:
        """Whether the problem has any inequality or equality constraints."""
        return bool(self.constraints or self.equalities)

    @property
    def functions(self) -> Functions:
        """The user's functions and their data, without the bounds."""
        if self.objectives is None:
            raise ValueError(
                "this problem has no objectives to call: drive it with an algorithm's ask and tell"
            )
        return Functions(
            self.objectives,
            self.constraints,
            self.equalities,
            self.host,
            self.batched,
            self.tolerance,
            self.args,
            tuple(objective_names(self.names, self.n_obj)) if self.host else (),
            self.layout.object_options if self.host else (),
            self._snapshots,
        )

    def _count_outputs(self) -> tuple[int, int, int]:
        """Return the numbers of objectives, constraints and equalities, by tracing where that is possible."""
        declared = None if self.n_obj is None else checks.whole_number("n_obj", self.n_obj)
        if self.names and declared not in (None, len(self.names)):
            raise ValueError(f"there are {len(self.names)} names for n_obj={declared} objectives")
        declared = len(self.names) if self.names else declared
        if self.host or self.objectives is None:
            if declared is None:
                raise ValueError(
                    "give n_obj or names: it cannot be found out with host=True or objectives=None"
                )
            n_constraints = RESERVED_CONSTRAINTS if self.constraints else 0
            n_equalities = RESERVED_EQUALITIES if self.equalities else 0
            return declared, n_constraints, n_equalities
        n_points = _TRIAL_BATCH + (self.n_var == _TRIAL_BATCH)  # It must differ from `n_var` too.
        points = jax.ShapeDtypeStruct((n_points, self.n_var), float_dtype())
        try:
            f, _, constraints, equalities = jax.eval_shape(
                lambda x: evaluation.evaluate_traced(
                    self.functions, self.layout, x, jax.random.key(0) if self.noisy else None
                ),
                points,
            )
        except (TypeError, IndexError, ValueError) as error:
            causes = (error, error.__cause__)
            if any(isinstance(cause, _NOT_TRACEABLE) for cause in causes) or "are immutable" in str(error):
                raise TypeError(
                    "JAX cannot trace the problem's functions: they use NumPy, math, assignment or a Python "
                    "`if` on x. Write them with jax.numpy, or pass host=True and n_obj="
                ) from error
            raise
        if f.shape[1] == 0 or declared not in (None, f.shape[1]):
            source = ", one for each of names" if self.names else ""
            raise ValueError(f"objectives returned shape {f.shape[1:]}, not ({declared or 'n_obj'},){source}")
        return f.shape[1], constraints.shape[1], equalities.shape[1]


def _thaw_for_host(args: Any) -> Any:
    """Replace snapshots in `args` by their objects. A campaign's copy of a JAX problem has some."""
    try:
        jax.tree.structure(args)
    except (TypeError, ValueError):  # A host function may take anything, such as a dict with unsortable keys.
        return args
    return thaw_objects(args)


def _read_names(names: Any) -> tuple[str, ...] | None:
    if names is None:
        return None
    if isinstance(names, str | set) or not all(isinstance(name, str) and name.strip() for name in names):
        raise TypeError(f"names must be a list with a text for each objective, not {names!r}")
    if not len(names) or len(set(names)) < len(names):
        raise ValueError(f"names must hold a different name for each objective, not {names!r}")
    return tuple(map(str, names))


def _collapse_flags(flags: tuple[bool, ...]) -> bool | tuple[bool, ...]:
    """Return one flag if all are equal, and otherwise the tuple."""
    return flags[0] if len(set(flags)) == 1 else flags
