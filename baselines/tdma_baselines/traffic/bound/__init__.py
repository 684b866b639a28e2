"""The bound on traffic. `dual` has its proof, and the rest search for low prices."""
