# Fig. 2 of the paper, as supplement II gives it. Run by experiments/fig2_knapsack.py.
item_values: [7, 7, 8, 8, 2, 7, 12, 4, 9, 14, 2, 7, 14]
item_weights: [6, 7, 1, 15, 14, 8, 5, 6, 4, 7, 5, 12, 10]
capacity: 80
chains: 50
steps: 3000
temperature_in_a: 10.0 # T = 10 A
mean_flips: 3.0 # each free spin flips with probability 3 / (n + m)
bin_width: 1000.0
optics: paper
repeats: 100 # chosen: of the numerical experiment, for the spread of the hits
noisier_full_wells_e: [100.0, 30.0] # chosen: the same bench with less light
seed: 0
