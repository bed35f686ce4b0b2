"""Every JAX name that may change between releases and every XLA option; compiled programs and their cache."""
