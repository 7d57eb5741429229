# The CPU model with the backbone's last stage, and only the head in training. See docs/rivals.md.
_base_ = './lite0_folder_scribble.py'
model = dict(
    backbone=dict(num_stages=4, frozen_stages=4),
    decode_head=dict(in_channels=[24, 40, 112, 320], in_index=[0, 1, 2, 3]),
)
