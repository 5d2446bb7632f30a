"""The Gauss-Newton Hessian of a misfit, from the tangent equation."""
