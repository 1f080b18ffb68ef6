"""How to climb: the E-step, the M-step, quasi-Newton ascent and SAEM."""
