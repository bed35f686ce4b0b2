"""The pieces of `AdaptiveMOPSO`. None of this is public.

Each piece is a small `Program` with shapes of its own, and `phases` calls them in order. From Python they
are compiled apart and shared by every problem of their shapes; under tracing they become one program.

    selection       which candidates survive, by dominance and then by `thinning`
                    past three objectives, with `many_objectives`
    variation       offspring, and the probabilities of their operators; `breeding` is its program
    discrete        moves for discrete variables; `annealing` adds chains for permutations
    local_search    SQP from a few points; `restoration` and `mixed_integer` use its Jacobians
    integers        those of wide range in the local search, and their rounding
    surrogate       screening, while evaluations are few; `bayesian` does it where a host gets very few
    resampling      noise
    schedule        which phase comes next
    padding         from a problem's shapes to those that are shared
"""
