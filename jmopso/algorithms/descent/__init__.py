"""The parts of `ParetoDescent`.

- `tchebycheff`: the smooth scalarisation, and the tour of weight vectors that each descent follows.
- `directions`: a descent's direction, from gradients or from mirrored samples.
- `updates`: the optax update of flat positions.
- `archive`: the points that are returned, and measuring them afresh under noise.
"""
