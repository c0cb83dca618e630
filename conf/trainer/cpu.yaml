# Arguments of lightning.Trainer; add others with +trainer.NAME=VALUE.
accelerator: cpu
devices: 1
max_epochs: auto # 12
check_val_every_n_epoch: 1 # a checkpoint follows each validation
