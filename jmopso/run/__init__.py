"""Running algorithms: the loop, device layout, host evaluation, files and polishing."""
