"""Chen and Ren's method, as published."""
