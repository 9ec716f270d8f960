"""How rows come in: buffers for small updates, sources, shards, and the choice of features."""
