rule: heat_bath # a restricted machine always uses block Gibbs sampling
sweeps: auto # 1; in a training step: the k of CD-k
chains: auto # 100; for PCD, over all devices
rungs: 1 # for PCD; above 1, each chain exchanges states with rungs - 1 hotter ones
hottest: 2.0 # the temperature of the top rung
jumps: auto # false; for PCD, also propose whole states from the data's clusters, if it has several
backend: auto
measured: null # with optics, run the chains on measured energies; null does so without a label term
remeasure: false # then read the current state again at each proposal
