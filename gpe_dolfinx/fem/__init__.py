"""One mesh: spaces, forms, quadrature, the Riesz solver and observables."""
