# The baseline: cross-entropy on the scribbles alone.
_base_ = './resnet18-fpn_acdc_scribble.py'
model = dict(decode_head=dict(loss_decode=dict(_delete_=True, type='ScribbleLoss')))
