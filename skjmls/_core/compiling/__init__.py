"""How kernels are compiled, vectorised and cached, and the guard on memory."""
