# MSCMRseg from scribbles. See docs/zoo.md.
_base_ = [
    '../_base_/models/resnet18_fpn.py',
    '../_base_/datasets/mscmrseg.py',
    '../_base_/schedules/cpu_amp_4k.py',
    '../_base_/runtime.py',
]
model = dict(decode_head=dict(num_classes=4, loss_decode=dict(shrink=True)))
optim_wrapper = dict(optimizer=dict(lr=0.001))
default_hooks = dict(channels_last=dict(type='ChannelsLastHook'))
