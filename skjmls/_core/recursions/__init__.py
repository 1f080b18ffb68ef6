"""The Kalman step, the backward step and the hidden Markov pass, each written once."""
