# The paper's formula read literally. From clicks it can end in all background; see docs/paper.md.
_base_ = '../deeplabv3plus_mobilenet-v2_voc_scribble.py'
model = dict(decode_head=dict(loss_decode=dict(reduction='sum')))
