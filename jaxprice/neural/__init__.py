"""Learned solutions, their grader, and markets as environments."""
