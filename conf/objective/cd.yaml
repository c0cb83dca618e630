name: cd
generative_weight: 1.0
label_weight: null # of -log P(label | pixels); null is 0, or 100 through optics
sparsity: 0.0 # of Σ √magnitude, which selects the rank
sparsity_start_step: 500
