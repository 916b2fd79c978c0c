"""What is computed from the draws: densities, the evidence, and checks."""
