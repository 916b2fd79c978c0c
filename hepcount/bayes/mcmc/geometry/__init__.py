"""Where the chains move: unconstrained coordinates, the mass matrix, and the posterior's energy in those."""
