"""`jump_probabilities`: the best table of jumps between the two buffers of `priority.exact`."""
