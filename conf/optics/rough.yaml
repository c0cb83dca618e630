# The paper's bench with the faults that it leaves out. Every value here is assumed.
defaults:
  - paper
  - _self_

beam:
  waist_mm: 8.0
  drift: 0.01
slm1:
  shift_um: [10.0, 5.0]
slm2:
  depth_error: -0.03
  flicker_rad: 0.02
  unmodulated: 0.02
  crosstalk_um: 4.0
lens:
  zernike_rad: [0.0, 0.0, 0.0, 0.1, 0.0, 0.0, 0.1] # Noll terms 4 and 7: defocus and coma
