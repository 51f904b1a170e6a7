"""The parts that methods are built from: pure functions of (trials, Np, D) tensors."""
