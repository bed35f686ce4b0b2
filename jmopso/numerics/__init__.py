"""Numerical methods that know nothing of populations: QP, BFGS, SQP, projection and surrogates."""
