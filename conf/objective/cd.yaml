name: cd
generative_weight: 1.0
label_weight: null # of -log P(label | pixels); null is 0, 100 through optics, or adaptive
penalty: auto # 0; pulls to zero the couplings of less than this many standard errors
sparsity: 0.0 # of Σ √magnitude, which selects the rank
sparsity_start_step: 500
