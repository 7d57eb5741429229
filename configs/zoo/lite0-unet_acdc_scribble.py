# ACDC from scribbles. See docs/zoo.md.
_base_ = [
    '../_base_/models/lite0_unet.py',
    '../_base_/datasets/acdc_volumes.py',
    '../_base_/schedules/cpu_amp_5k.py',
    '../_base_/runtime.py',
]
model = dict(decode_head=dict(num_classes=4, loss_decode=dict(max_ratio=20, shrink=True)))
