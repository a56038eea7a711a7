"""How a solve is compiled and placed: as one primitive, on cores and on devices."""
