"""SPIDeC as a Diffrax solver, where Diffrax runs the loop and controls the error."""
