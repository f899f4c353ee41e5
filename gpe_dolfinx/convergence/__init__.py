"""When to leave a mesh, and when a result stands: one policy, its numbers and its checks."""
