from hepcount._numerics.quadrature import LogDensity

__all__ = ["LogDensity"]
