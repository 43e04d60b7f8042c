"""What real surveys need, on top of `purecl_nb.core`, which never imports it.

Each folder imports only from those before it.

==============  =======================================================================
`running`       threads, executors, checkpoints and limits on memory
`maths`         the HEALPix and CAR grids, quicker transforms, sketches, dense algebra
`files`         FITS and text files to arrays: headers, units and tables
`survey`        what a user describes: pixels, noise, beam, filter, theory and tapers
`model`         d = F s + n: its covariance, aliasing, simulations and mean response
`weights`       the optimiser for a real survey
`engine`        quadratic forms between any maps, with their means and covariance
`checks`        warnings about maps and pixels
`simulated`     filters that are known only from simulations
`qml`           what needs an inverse covariance: the bounds and QML
`channels`      splits, pairs of channels, null tests and errors from the data
`storage`       the weights, SACC and settings files
==============  =======================================================================

There is one model of the data, in `model.data_model`, for all simulations, noise
biases, covariances, bounds and QML. There is one engine: every bandpower is a quadratic
form between two maps, and `Engine` gives the decoupling and covariance of any mixture
of them. The estimators only choose the mixtures.

The toolkit attaches to the core at these seams:

- `Patch` is made from rings, with a replaceable transform along them. That serves CAR
  grids and short arcs.
- `Objective` and `Cap` take further terms and another level of white noise, for red
  noise and the unresolved sky.
- `minimize` takes its preconditioner as a function, for the blocks along rims.
- `best_weights` solves one range under any `map`, for executors and checkpoints.
- `PseudoForms` is one kind of quadratic form, and QML and filters add others.
- `Decoupling` takes the coupling and the shape within each band, for aliasing,
  simulated filters and the Planck shape.

A draw of the covariance is the one thing that is written twice, and the core's plain
draws test the toolkit's quicker ones.
"""
