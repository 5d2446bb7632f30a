"""From observations to estimates, by the paper's method or by the default one."""
