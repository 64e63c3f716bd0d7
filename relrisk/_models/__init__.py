"""Models: thin classes that name the blocks and pick a likelihood."""
