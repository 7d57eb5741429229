# What `softsl init` starts from. It replaces the model, the pipelines and the length.
_base_ = [
    './models/lite0_unet.py',
    './datasets/folder.py',
    './schedules/cpu_amp_4k.py',
    './runtime.py',
]
