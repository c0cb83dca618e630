defaults:
  - visible
  - _self_

hidden: 256
amplitude_std: 0.02
hidden_std: null # of the hidden spins' initial amplitudes; null is amplitude_std
label_std: null # of the label spins' initial amplitudes; null is amplitude_std
