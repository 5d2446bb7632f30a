"""The Gauss-Newton Hessian of the misfit, from the tangent equation."""
