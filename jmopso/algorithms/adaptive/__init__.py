"""The pieces of `AdaptiveMOPSO`. None of this is public.

Each piece is a small `Program` with shapes of its own, and `phases` calls them in order. From Python they
are compiled apart and shared by every problem of their shapes; under tracing they become one program.

    selection       which candidates survive, by dominance and then by `thinning`
    variation       offspring, and the probabilities of their operators; `breeding` is its program
    discrete        moves for discrete variables; `annealing` adds chains for permutations
    local_search    SQP from a few points; `restoration` and `mixed_integer` use its Jacobians
    surrogate       screening, while evaluations are few
    resampling      noise
    schedule        which phase comes next
    padding         from a problem's shapes to those that are shared
"""
