"""Time stepping, and the forward, tangent and adjoint sweeps."""
