"""The Kalman step under Student's t noise, with the row's scale integrated out.

Given the prediction, the scale ``s`` is a one-dimensional integral. ``decompose`` takes the
Gaussian step's gains at ``s = 1``, whitens the innovations, and rotates them so that they stay
independent at every scale. With ``t[i]`` the share of innovation ``e[i]``'s variance that is
sensor noise, and ``J[i]`` its covariance with the new state::

    v[i]       = 1 - t[i] + s t[i]                    the innovation's variance at scale s
    mean given s       = the predicted mean + sum_i J[i] e[i] / v[i]
    covariance given s = the Gaussian step's + sum_i J[i] J[i]' (1 - 1 / v[i]) + s V

``branch`` sums these over a lattice of log scales, by the trapezoid rule, and merges them at once.
The lattice has no end, and only the nodes that matter for the row are visited, so a glitch of any
size is discounted. The symbols are those of ``student_rows``.

One merged belief could not recover from disbelieving a real jump, nor from believing a glitch that
it had no means to check. So on such rows the small scales and the large ones are merged apart, into
two variants of the mode, and the next rows decide between them. A tracker's first rows are all
unchecked, so the belief that one of them was a glitch has a variant of its own, which it keeps
until a row can check it.
"""
