timer:
  _target_: lightning.pytorch.callbacks.Timer
  duration: "00:01:00:00" # days:hours:minutes:seconds, counted over all resumptions
  interval: epoch
