"""Descent from a point, as pure functions of tensors."""
