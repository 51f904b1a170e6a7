"""Finding the best of a curve's minima, and evidence that it is the best."""
