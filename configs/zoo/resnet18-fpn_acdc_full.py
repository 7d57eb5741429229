# The reference: cross-entropy on the full masks of the same patients.
_base_ = './resnet18-fpn_acdc_scribble-ce.py'
train_dataloader = dict(dataset=dict(key='label'))
